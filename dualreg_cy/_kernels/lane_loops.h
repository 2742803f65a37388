/* Loop bodies over vectors of LANES floats. lane_sets.h includes this once for each instruction set.
   PACK stores a whole vector, so packed outputs need GROUP spare slots. NaN padding fails every test. */
#define Floats NAME(Floats)
#define Ints NAME(Ints)
typedef float Floats __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t Ints __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

#define LOOP static TARGET
#define AT(pointer) (*(Floats *)(pointer))
#define INTS_AT(pointer) (*(Ints *)(pointer))
#define ALL(value) ((float)(value) - (Floats){0})
#define PICK(test, a, b) ((Floats)(((test) & (Ints)(a)) | (~(test) & (Ints)(b))))
#define ABS(a) ((Floats)((Ints)(a) & 0x7fffffff))
#define FLIP(a, sign_of) ((Floats)((Ints)(a) ^ ((Ints)(sign_of) & INT32_MIN)))
#define DOT(a, b) ((a)[0] * (b)[0] + (a)[1] * (b)[1] + (a)[2] * (b)[2])
#define FIRST(n) ((n) >= LANES ? ~0u : (1u << (n)) - 1)
#define EACH_AXIS for (int k = 0; k < 3; k++)
#define EACH_PART for (int part = 0, i = 0; i < GROUP; part++, i += LANES)
#define ROW(row, i) AT(table + (size_t)(row) * stride + (i))
#define CELL(row, i) table[(size_t)(row) * stride + (i)]
#define LANE_IDS INTS_AT(((const int32_t[]){0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}))
#if LANES == 4
#define COUNT(mask) (int)(0x4332322132212110ull >> 4 * (mask) & 7)
#else
#define COUNT __builtin_popcount
#endif

/* Neighbour index */

LOOP inline Floats NAME(box_gap_sq)(const Boxes *boxes, int i, const float *low, const float *high) {
    Floats gap[3];
    EACH_AXIS gap[k] = MAX(ALL(0), MAX(AT(boxes->low[k] + i) - high[k], low[k] - AT(boxes->high[k] + i)));
    return DOT(gap, gap);
}

LOOP unsigned NAME(boxes_within)(const Boxes *boxes, const float *low, const float *high, float limit_sq) {
    unsigned mask = 0;
    EACH_PART mask |= AT_MOST(NAME(box_gap_sq)(boxes, i, low, high), ALL(limit_sq)) << i;
    return mask;
}

/* The place of the first of the least of GROUP values, none of which is NaN. */
LOOP inline int NAME(first_least)(const Floats *values, float *least) {
    Floats low = values[0];
    unsigned mask = 0;
    for (int part = 1; part < GROUP / LANES; part++) low = MIN(low, values[part]);
    *least = LEAST(low);
    EACH_PART mask |= AT_MOST(values[part], ALL(*least)) << i;
    return lowest_bit(mask);
}

LOOP inline void NAME(point_gaps_sq)(const Boxes *boxes, const float *point, Floats *gaps) {
    EACH_PART gaps[part] = MIN(NAME(box_gap_sq)(boxes, i, point, point), ALL(INFINITY));
}

LOOP int NAME(nearest_box)(const Boxes *boxes, const float *point, float *gap_sq) {
    Floats gaps[GROUP / LANES];
    NAME(point_gaps_sq)(boxes, point, gaps);
    return NAME(first_least)(gaps, gap_sq);
}

/* Takes out the nearest box that is left, if it is nearer than the limit. Else -1. */
LOOP inline int NAME(next_box)(Floats *gaps, float limit_sq) {
    unsigned mask = 0;
    EACH_PART mask |= LESS(gaps[part], ALL(limit_sq));
    if (!mask) return -1;
    int box = NAME(first_least)(gaps, &limit_sq);
    EACH_PART gaps[part] = PICK(LANE_IDS + i == box, ALL(INFINITY), gaps[part]);
    return box;
}

LOOP inline Floats NAME(leaf_distance_sq)(const Leaf *leaf, int i, const float *point) {
    Floats d[3] = {AT(leaf->x + i) - point[0], AT(leaf->y + i) - point[1], AT(leaf->z + i) - point[2]};
    return DOT(d, d);
}

LOOP inline void NAME(search_leaves)(const Boxes *boxes, const Leaf *leaves, const float *given, float *best_sq,
                                     int32_t *best_id) {
    const float point[3] = {given[0], given[1], given[2]};
    Floats gaps[GROUP / LANES], squares[GROUP / LANES];
    float best = *best_sq, least;
    int32_t id = *best_id;
    NAME(point_gaps_sq)(boxes, point, gaps);
    for (int leaf; (leaf = NAME(next_box)(gaps, best)) >= 0;) {
        EACH_PART squares[part] = MIN(NAME(leaf_distance_sq)(leaves + leaf, i, point), ALL(INFINITY));
        int32_t nearest = leaves[leaf].id[NAME(first_least)(squares, &least)];
        id ^= (id ^ nearest) & -(least < best);
        best = least < best ? least : best;
    }
    *best_sq = best, *best_id = id;
}

/* Lowers best_sq to that of the nearest point under a node, visiting the nearest boxes first. */
LOOP void NAME(descend)(Boxes *const *levels, int level, int node, const Leaf *leaves, const float *point,
                        float *best_sq, int32_t *best_id) {
    if (level == 0) {
        NAME(search_leaves)(levels[0] + node, leaves + node * GROUP, point, best_sq, best_id);
        return;
    }
    Floats gaps[GROUP / LANES];
    NAME(point_gaps_sq)(levels[level] + node, point, gaps);
    for (int box; (box = NAME(next_box)(gaps, *best_sq)) >= 0;) {
        int child = node * GROUP + box;
        if (level == 1) NAME(search_leaves)(levels[0] + child, leaves + child * GROUP, point, best_sq, best_id);
        else NAME(descend)(levels, level - 1, child, leaves, point, best_sq, best_id);
    }
}

/* Lowers each query's `best`, a squared distance's bits above a point's id, to the least under the nodes listed for it.
   The lists are in order of the queries. Where the limits are tight, listing every box within them costs less than
   visiting the nearest first, because no branch depends on the data. */
LOOP void NAME(sweep)(Boxes *const *levels, int level, const Leaf *leaves, const int32_t *nodes, const int32_t *owners,
                      int n, const float *queries, uint64_t *best) {
    enum { ENOUGH = 512 };
    int32_t children[ENOUGH + 2 * GROUP], heirs[ENOUGH + 2 * GROUP];
    uint64_t keys[ENOUGH + 2 * GROUP];
    for (int j = 0; j < n;) {
        int found = 0;
        for (; j < n && found < ENOUGH; j++) {
            const float *query = queries + 3 * owners[j];
            const Floats limit_sq = (Floats)((int32_t)(best[owners[j]] >> 32) + (Ints){0});
            unsigned masks[GROUP / LANES];
            EACH_PART masks[part] = AT_MOST(NAME(box_gap_sq)(levels[level] + nodes[j], i, query, query), limit_sq);
            EACH_PART {
                PACK(children + found, LANE_IDS + (nodes[j] * GROUP + i), masks[part]);
                INTS_AT(heirs + found) = owners[j] + (Ints){0};
                found += COUNT(masks[part]);
            }
        }
        if (level > 0) {
            NAME(sweep)(levels, level - 1, leaves, children, heirs, found, queries, best);
            continue;
        }
        for (int k = 0; k < found; k++) {
            const Leaf *leaf = leaves + children[k];
            Floats squares[GROUP / LANES];
            union { float value; uint32_t bits; } least;
            EACH_PART squares[part] = MIN(NAME(leaf_distance_sq)(leaf, i, queries + 3 * heirs[k]), ALL(INFINITY));
            uint32_t id = leaf->id[NAME(first_least)(squares, &least.value)];
            keys[k] = (uint64_t)least.bits << 32 | id;
        }
        /* No load may follow a store to the same query, which would stall. */
        for (int k = 0; k < found; k++) keys[k] = keys[k] < best[heirs[k]] ? keys[k] : best[heirs[k]];
        uint64_t running = 0;
        for (int k = 0, last = -1; k < found; last = heirs[k++]) {
            running |= -(uint64_t)(heirs[k] != last);
            best[heirs[k]] = running = keys[k] < running ? keys[k] : running;
        }
    }
}

LOOP int NAME(leaves_within)(const Leaf *leaves, const int32_t *which, int n, const float *point, float limit_sq,
                             float *distance_sq, int32_t *id) {
    const float centre[3] = {point[0], point[1], point[2]};
    int found = 0;
    for (int j = 0; j < n; j++)
        for (int i = 0; i < GROUP; i += LANES) {
            const Leaf *leaf = leaves + which[j];
            Floats squared = NAME(leaf_distance_sq)(leaf, i, centre);
            unsigned mask = AT_MOST(squared, ALL(limit_sq));
            PACK(distance_sq + found, squared, mask);
            PACK(id + found, INTS_AT(leaf->id + i), mask);
            found += COUNT(mask);
        }
    return found;
}

LOOP int NAME(count_at_most)(const float *values, int n, float limit) {
    int count = 0;
    for (int i = 0; i < n; i += LANES) count += COUNT(AT_MOST(AT(values + i), ALL(limit)) & FIRST(n - i));
    return count;
}

LOOP int NAME(keep_at_most)(float *values, int32_t *id, int n, float limit) {
    int kept = 0;
    for (int i = 0; i < n; i += LANES) {
        Floats these = AT(values + i);
        Ints ids = INTS_AT(id + i);
        unsigned mask = AT_MOST(these, ALL(limit)) & FIRST(n - i);
        PACK(values + kept, these, mask);
        PACK(id + kept, ids, mask);
        kept += COUNT(mask);
    }
    return kept;
}

/* Least squares */

/* sums[j][k] is the sum of weighted[i][j] * rows[i][k], in the order of i. */
LOOP void NAME(outer_sums)(const float *weighted, const float *rows, int n, float *sums) {
    enum { WIDTH = LANES < TERMS ? LANES : TERMS };
    typedef float Terms __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));
    for (int k = 0; k < TERMS; k += WIDTH) {
        Terms total[TERMS] = {0};
        for (int i = 0; i < n * TERMS; i += TERMS)
            for (int j = 0; j < TERMS; j++) total[j] += weighted[i + j] * *(const Terms *)(rows + i + k);
        for (int j = 0; j < TERMS; j++) *(Terms *)(sums + j * TERMS + k) = total[j];
    }
}

/* Descriptors */

LOOP inline Floats NAME(half_turns)(Floats y, Floats x) { /* atan2(y, x) / π, to 1e-5 */
    Ints steep = ABS(y) > ABS(x);
    Floats t = PICK(steep, ABS(x), ABS(y)) / (MAX(ABS(x), ABS(y)) + 1e-30f), s = t * t;
    Floats angle = t * (0.3182672f + s * (-0.1051376f + s * (0.0573407f + s * (-0.0270987f + s * 0.0066320f))));
    angle = PICK(steep, 0.5f - angle, angle);
    return FLIP(PICK(x < 0, 1.0f - angle, angle), y);
}

LOOP inline Ints NAME(bin_of)(Floats value) { /* of a value in [-1, 1] */
    Floats scaled = MAX((value + 1.0f) * (FPFH_BINS / 2.0f), ALL(0));
    return __builtin_convertvector(-MAX(-scaled, ALL(1 - FPFH_BINS)), Ints);
}

/* Histograms of FPFH's three angles, for fewer than 256 neighbours. Rows of `table`: the offset to each, then its
   normal. A histogram is one vector of bytes, as adding to counts in memory would stall on each repeated bin. */
LOOP void NAME(pair_bins)(const float *table, int stride, int n, const float *normal, int sign_free, int32_t *counts) {
    typedef uint8_t Bytes __attribute__((vector_size(16), aligned(1), may_alias));
    static const uint8_t single_one[32] = {[16] = 1};
    Bytes histograms[3] = {0};
    int32_t bins[3][256];
    for (int i = 0; i < n; i += LANES) {
        Floats d[3] = {ROW(0, i), ROW(1, i), ROW(2, i)}, other[3] = {ROW(3, i), ROW(4, i), ROW(5, i)};
        Floats across[3] = {d[1] * normal[2] - d[2] * normal[1], d[2] * normal[0] - d[0] * normal[2],
                            d[0] * normal[1] - d[1] * normal[0]};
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
                for (int v = 0; v < WIDE; v++) sum[q][v] = FMA(ALL(queries[q * dims + d]), AT(row + v * LANES), sum[q][v]);
        }
        _Pragma("GCC unroll 4") for (int q = 0; q < QUERY_BLOCK; q++) {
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

/* Sight */

LOOP inline Ints NAME(pixel_across)(Floats tangent) { /* as sight.pyx paints them */
    Floats across = (tangent * (1.2732f - 0.2732f * ABS(tangent)) + 1.0f) * (SIDE / 2.0f);
    return __builtin_convertvector(MAX(across, ALL(0)), Ints); /* NaN too */
}

/* Adds to counts how many points are in front of the bounds, and how many on them. Rows of `table`: x, y and z.
   `in_front` may be NULL. The pixels are found first, so that many of their loads are under way at once. */
LOOP void NAME(sightings)(const uint16_t *bounds, const float *table, int stride, int n, const float *pose,
                          const Sight *sight, uint8_t *in_front, int64_t *counts) {
    enum { BLOCK = 256 };
    float ranges[BLOCK];
    int32_t pixels[BLOCK];
    for (int first = 0; first < n; first += BLOCK) {
        int size = n - first < BLOCK ? n - first : BLOCK;
        for (int i = 0; i < size; i += LANES) {
            Floats point[3], ray[3];
            EACH_AXIS point[k] = ROW(k, first + i);
            EACH_AXIS ray[k] = DOT(pose + 4 * k, point) + pose[4 * k + 3];
            AT(ranges + i) = SQRT(DOT(ray, ray));
            Ints is_y = ABS(ray[1]) > ABS(ray[0]);
            Floats depth = PICK(is_y, ray[1], ray[0]), u = PICK(is_y, ray[2], ray[1]), v = PICK(is_y, ray[0], ray[2]);
            Ints is_z = ABS(ray[2]) > ABS(depth);
            depth = PICK(is_z, ray[2], depth), u = PICK(is_z, ray[0], u), v = PICK(is_z, ray[1], v);
            Ints face = (is_z & 4) + (~is_z & is_y & 2) - (depth < 0);
            Floats per_depth = 0.9999f / (ABS(depth) + 1e-30f);
            INTS_AT(pixels + i) = (face * SIDE + NAME(pixel_across)(u * per_depth)) * SIDE + NAME(pixel_across)(v * per_depth);
        }
        for (int i = 0; i < size; i++) memcpy(pixels + i, bounds + 2 * pixels[i], 4);
        for (int i = 0; i < size; i += LANES) {
            Floats nearest = __builtin_convertvector(INTS_AT(pixels + i) & 0xffff, Floats);
            Floats beyond = __builtin_convertvector((INTS_AT(pixels + i) >> 16 & 0xffff) + 1, Floats);
            Floats range = AT(ranges + i), slack = sight->margin + sight->slope * range;
            unsigned looked_at = LESS(ALL(0), nearest) & FIRST(size - i);
            unsigned front = looked_at & LESS(range + slack, nearest * sight->step);
            counts[0] += COUNT(front);
            counts[1] += COUNT(looked_at & AT_MOST(range - slack, beyond * sight->step)) - COUNT(front);
            for (int lane = 0; in_front && lane < LANES; lane++) in_front[first + i + lane] = front >> lane & 1;
        }
    }
}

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

LOOP void NAME(degrees)(const uint64_t *rows, const uint64_t *alive, int words, const int32_t *id, int n, int32_t *out) {
#define UNROLLED(count) case count: NAME(degrees_of)(rows, alive, count, id, n, out); break;
    switch (words) {
        UNROLLED(1) UNROLLED(2) UNROLLED(3) UNROLLED(4) UNROLLED(5) UNROLLED(6) UNROLLED(7) UNROLLED(8)
        default: NAME(degrees_of)(rows, alive, words, id, n, out);
    }
#undef UNROLLED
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

static const Loops NAME(loops) = {
    NAME(boxes_within), NAME(nearest_box), NAME(descend), NAME(sweep), NAME(leaves_within), NAME(count_at_most),
    NAME(keep_at_most), NAME(outer_sums), NAME(pair_bins), NAME(sum_rows), NAME(best_targets), NAME(sightings),
    NAME(agreeing), NAME(length_bits), NAME(degrees), NAME(fitting), NAME(bansac_update),
};

#undef LANES
#undef NAME
#undef TARGET
#undef LESS
#undef AT_MOST
#undef FMA
#undef MAX
#undef MIN
#undef LEAST
#undef SQRT
#undef PACK
#undef COUNT
