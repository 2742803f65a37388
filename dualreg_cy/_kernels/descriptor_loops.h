/* Making and comparing descriptors. */

LOOP inline Floats NAME(half_turns)(Floats y, Floats x) { /* atan2(y, x) / π, to 1e-5 */
    Ints steep = ABS(y) > ABS(x);
    Floats t = PICK(steep, ABS(x), ABS(y)) / (MAX(ABS(x), ABS(y)) + 1e-30f), s = t * t;
    Floats angle = t * (0.3182672f + s * (-0.1051376f + s * (0.0573407f + s * (-0.0270987f + s * 0.0066320f))));
    angle = PICK(steep, 0.5f - angle, angle);
    return FLIP(PICK(x < 0, 1.0f - angle, angle), y);
}

LOOP inline Ints NAME(bin_of)(Floats value) { /* returns the bin of a value in [-1, 1] */
    Floats scaled = MAX((value + 1.0f) * (FPFH_BINS / 2.0f), ALL(0));
    return __builtin_convertvector(-MAX(-scaled, ALL(1 - FPFH_BINS)), Ints);
}

/* Histograms of FPFH's three angles, for fewer than 256 neighbours. Rows of `table`: each one's place, then its
   normal, as in `own`. A histogram is one vector of bytes, as adding to counts in memory would stall on each
   repeated bin. */
LOOP void NAME(pair_bins)(const float *table, int stride, int n, const float *own, int sign_free, int32_t *counts) {
    const float *normal = own + 3;
    typedef uint8_t Bytes __attribute__((vector_size(16), aligned(1), may_alias));
    static const uint8_t single_one[32] = {[16] = 1};
    Bytes histograms[3] = {0};
    int32_t bins[3][256];
    for (int i = 0; i < n; i += LANES) {
        Floats d[3], other[3];
        EACH_AXIS d[k] = ROW(k, i) - own[k], other[k] = ROW(3 + k, i);
        Floats across[3] = CROSS(d, normal);
        Floats length_sq = DOT(d, d), per_length = 1.0f / (SQRT(length_sq) + 1e-30f);
        Floats own_rise = DOT(d, normal) * per_length, other_rise = DOT(d, other) * per_length;
        Floats twist = DOT(across, other) * per_length, cosine = DOT(other, normal);
        if (sign_free) other_rise = FLIP(other_rise, cosine), twist = FLIP(twist, cosine), cosine = ABS(cosine);
        /* The Darboux frame sits on the normal that is closer to the line between the points. */
        Ints swap = ABS(own_rise) < ABS(other_rise);
        Floats phi = PICK(swap, -other_rise, own_rise), far_rise = PICK(swap, -own_rise, other_rise);
        Floats sine_sq = MAX(1.0f - phi * phi, ALL(1e-12f)), per_sine = 1.0f / SQRT(sine_sq);
        Floats theta = NAME(half_turns)((far_rise - phi * cosine) * per_sine, cosine), alpha = twist * per_sine;
        if (sign_free) theta = 2.0f * FLIP(theta, phi), phi = 2.0f * ABS(phi) - 1.0f;
        INTS_AT(bins[0] + i) = NAME(bin_of)(theta);
        INTS_AT(bins[1] + i) = NAME(bin_of)(alpha);
        INTS_AT(bins[2] + i) = NAME(bin_of)(phi);
    }
    for (int i = 0; i < n; i++) EACH_AXIS histograms[k] += *(const Bytes *)(single_one + 16 - bins[k][i]);
    EACH_AXIS for (int bin = 0; bin < FPFH_BINS; bin++) counts[k * FPFH_BINS + bin] = histograms[k][bin];
}

LOOP void NAME(sum_rows)(const float *rows, const int32_t *id, const float *weight, int n, float *sum) {
    enum { VECTORS = (3 * FPFH_BINS + LANES - 1) / LANES };
    Floats total[VECTORS] = {0};
    for (int j = 0; j < n; j++)
        for (int v = 0; v < VECTORS; v++) total[v] += weight[j] * AT(rows + (size_t)id[j] * FPFH_PADDED + v * LANES);
    for (int v = 0; v < VECTORS; v++) AT(sum + v * LANES) = total[v];
}

/* Raises score[q] to the best q·t - |t|²/2 over blocks [first, last). A block has dims + 1 rows; row 0 is -|t|²/2. */
LOOP void NAME(best_targets)(const float *queries, const float *blocks, int first, int last, int dims, float *score,
                             int32_t *id) {
    enum { WIDE = LANES == 16 ? 4 : 2 }; /* as many sums as the registers hold */
    for (int start = first * TARGET_BLOCK; start < last * TARGET_BLOCK; start += WIDE * LANES) {
        const float *row = blocks + (size_t)(start / TARGET_BLOCK) * (dims + 1) * TARGET_BLOCK + start % TARGET_BLOCK;
        Floats sum[QUERY_BLOCK][WIDE];
        for (int q = 0; q < QUERY_BLOCK; q++)
            for (int v = 0; v < WIDE; v++) sum[q][v] = AT(row + v * LANES);
        for (int d = 0; d < dims; d++) {
            row += TARGET_BLOCK;
            for (int q = 0; q < QUERY_BLOCK; q++)
                for (int v = 0; v < WIDE; v++)
                    sum[q][v] = FMA(ALL(queries[q * dims + d]), AT(row + v * LANES), sum[q][v]);
        }
        UNROLLED for (int q = 0; q < QUERY_BLOCK; q++) {
            uint64_t better = 0;
            for (int v = 0; v < WIDE; v++) better |= (uint64_t)LESS(ALL(score[q]), sum[q][v]) << v * LANES;
            if (!better) continue;
            float found[WIDE * LANES];
            for (int v = 0; v < WIDE; v++) AT(found + v * LANES) = sum[q][v];
            for (; better; better &= better - 1) {
                int i = lowest_bit(better);
                if (found[i] > score[q]) score[q] = found[i], id[q] = start + i;
            }
        }
    }
}
