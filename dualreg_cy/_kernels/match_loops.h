/* Matches. Rows of `table`: source xyz, target xyz, source normal, target normal. */

/* |a - b| < τ from the squares of a and b, in a form that does not cancel when both are large. */
LOOP inline unsigned NAME(same_length)(Floats a_sq, Floats b_sq, float length_sq) {
    Floats sum = a_sq + b_sq, difference = a_sq - b_sq;
    return LESS(difference * difference, length_sq * (sum + sum - length_sq)) | LESS(sum, ALL(length_sq));
}

LOOP int NAME(agreeing)(const float *table, int stride, int seed, const Agreement *given, int32_t *id) {
    const Agreement test = *given;
    const int32_t keep = test.oriented ? -1 : 0x7fffffff;
#define SIGNED(a) ((Floats)((Ints)(a) & keep))
    float own[12];
    for (int k = 0; k < 12; k++) own[k] = CELL(k, seed);
    enum { BLOCK = 64 }; /* vectors. Those with a match left after the cheap tests are listed, which needs no branch */
    int found = 0, listed[BLOCK];
    unsigned masks[BLOCK];
    for (int first = 0; first < stride; first += BLOCK * LANES) {
        int n = 0, last = first + BLOCK * LANES < stride ? first + BLOCK * LANES : stride;
        for (int i = first; i < last; i += LANES) {
            Floats v[3], u[3];
            EACH_AXIS v[k] = ROW(k, i) - own[k], u[k] = ROW(3 + k, i) - own[3 + k];
            Floats v_sq = DOT(v, v), off = SIGNED(DOT(v, own + 6)) - SIGNED(DOT(u, own + 9));
            unsigned mask = NAME(same_length)(v_sq, DOT(u, u), test.length_sq) &
                            LESS(off * off, test.tangent_sq + test.tangent_slope_sq * v_sq);
            listed[n] = i, masks[n] = mask;
            n += mask != 0;
        }
        for (int j = 0; j < n; j++) {
            const int i = listed[j];
            Floats v[3], u[3], nv[3], nu[3];
            EACH_AXIS v[k] = ROW(k, i) - own[k], u[k] = ROW(3 + k, i) - own[3 + k];
            EACH_AXIS nv[k] = ROW(6 + k, i), nu[k] = ROW(9 + k, i);
            Floats off = SIGNED(DOT(v, nv)) - SIGNED(DOT(u, nu));
            unsigned mask = masks[j] & LESS(off * off, test.tangent_sq + test.tangent_slope_sq * DOT(v, v));
            if (test.angle_cos >= -1) { /* cos(a - b) = cos a cos b + sin a sin b */
                Floats a = SIGNED(DOT(nv, own + 6)), b = SIGNED(DOT(nu, own + 9)), missing = test.angle_cos - a * b;
                mask &= LESS(missing * ABS(missing), (1.0f - a * a) * (1.0f - b * b));
            }
            if (test.level) mask &= LESS((v[2] - u[2]) * (v[2] - u[2]), ALL(test.length_sq));
            PACK(id + found, LANE_IDS + i, mask);
            found += COUNT(mask);
        }
    }
    return found;
#undef SIGNED
}

/* Bit j of row i: matches i and j agree in length. A row has (n + 63) / 64 words. */
LOOP void NAME(length_bits)(const float *table, int stride, int n, float length_sq, uint64_t *rows) {
    const int words = (n + 63) / 64;
    for (int j = 0; j < n; j++) {
        float own[6];
        for (int k = 0; k < 6; k++) own[k] = CELL(k, j);
        uint64_t *row = rows + j * words;
        for (int word = j & ~63; word < n; word += 64) {
            uint64_t bits = 0;
            for (int i = word; i < word + 64 && i < n; i += LANES) {
                Floats v[3], u[3];
                EACH_AXIS v[k] = ROW(k, i) - own[k], u[k] = ROW(3 + k, i) - own[3 + k];
                bits |= (uint64_t)NAME(same_length)(DOT(v, v), DOT(u, u), length_sq) << (i - word);
            }
            row[word / 64] = bits;
        }
    }
    /* The table is symmetric, so the blocks below the diagonal are those above it, transposed. */
    for (int above = 0; above < words; above++)
        for (int below = above + 1; below < words; below++) {
            uint64_t block[64], mask = 0xffffffff;
            for (int i = 0; i < 64; i++) block[i] = rows[(64 * above + i) * words + below];
            _Pragma("GCC unroll 6") for (int half = 32; half; half /= 2, mask ^= mask << half)
                for (int first = 0; first < 64; first += 2 * half)
                    for (int i = first; i < first + half; i++) {
                        uint64_t swapped = (block[i] >> half ^ block[i + half]) & mask;
                        block[i] ^= swapped << half, block[i + half] ^= swapped;
                    }
            for (int i = 0; i < 64 && 64 * below + i < n; i++) rows[(64 * below + i) * words + above] = block[i];
        }
}

LOOP inline void NAME(degrees_of)(const uint64_t *rows, const uint64_t *alive, int words, const int32_t *id, int n,
                                  int32_t *restrict out) {
    for (int j = 0; j < n; j++) {
        int degree = 0;
        for (int w = 0; w < words; w++) degree += __builtin_popcountll(rows[id[j] * words + w] & alive[w]);
        out[j] = degree;
    }
}

LOOP void NAME(degrees)(const uint64_t *rows, const uint64_t *alive, int words, const int32_t *id, int n,
                        int32_t *out) {
#define WORDS(count) case count: NAME(degrees_of)(rows, alive, count, id, n, out); break;
    switch (words) {
        WORDS(1) WORDS(2) WORDS(3) WORDS(4) WORDS(5) WORDS(6) WORDS(7) WORDS(8)
        default: NAME(degrees_of)(rows, alive, words, id, n, out);
    }
#undef WORDS
}

LOOP inline Floats NAME(residual_sq)(const float *table, int stride, int i, const float *pose) {
    Floats v[3] = {ROW(0, i), ROW(1, i), ROW(2, i)}, d[3];
    EACH_AXIS d[k] = DOT(v, pose + 4 * k) + pose[4 * k + 3] - ROW(3 + k, i);
    return DOT(d, d);
}

LOOP int NAME(fitting)(const float *table, int stride, const float *given, float limit_sq, int32_t *id) {
    float pose[12];
    memcpy(pose, given, sizeof pose);
    int found = 0;
    for (int i = 0; i < stride; i += LANES) {
        unsigned mask = LESS(NAME(residual_sq)(table, stride, i, pose), ALL(limit_sq));
        PACK(id + found, LANE_IDS + i, mask);
        found += COUNT(mask);
    }
    return found;
}

/* BANSAC's Bayesian update, where g is the trust in this hypothesis's classification. */
LOOP void NAME(bansac_update)(const float *table, int stride, const float *pose, float limit_sq, float g, float *p) {
    for (int i = 0; i < stride; i += LANES) {
        Floats in = AT(p + i), out = 1.0f - in;
        Ints inlier = NAME(residual_sq)(table, stride, i, pose) < limit_sq;
        Floats above = PICK(inlier, g * in + 0.2f * (1 - g) * out, (1 - g) * in);
        Floats below = PICK(inlier, g * in + (1 - g) * out, (1 - g) * in + g * out);
        AT(p + i) = MAX(above / below, ALL(1e-20f)); /* denormals are slow */
    }
}
