/* Building and searching the neighbour index. */
#ifndef MAX_LISTED
#define MAX_LISTED 544 /* boxes, before a sweep goes down a level with them */
static const int32_t ROOTS[BATCH];
typedef void Visit(const Tree *, const int32_t *leaves, const int32_t *owners, int n, Queries *, void *found);
typedef struct { Nearby *lists; int most; int32_t tag; } Collection;

/* A key sorts by distance, and then by slot. */
typedef union { float value; uint32_t bits; } Word;
static inline uint64_t key_of(float distance_sq, uint32_t slot) {
    return (uint64_t)(Word){distance_sq}.bits << 32 | slot;
}
static inline float distance_sq_of(uint64_t key) { return (Word){.bits = key >> 32}.value; }
#endif

/* Finds the extremes of n values, a multiple of GROUP. NaN is passed over. */
LOOP inline void NAME(extent)(const float *values, int n, float *low, float *high) {
    Floats least = ALL(INFINITY), greatest = -least;
    for (int i = 0; i < n; i += LANES) least = MIN(AT(values + i), least), greatest = MAX(AT(values + i), greatest);
    *low = LEAST(least), *high = GREATEST(greatest);
}

/* The value that sorting would put at `rank`. `scratch` holds n values, rounded up to a multiple of GROUP. */
LOOP inline float NAME(ranked)(const float *values, int n, int rank, float *scratch) {
    while (n > 2 * LANES) {
        float a = values[n / 4], b = values[n / 2], c = values[n - 1 - n / 4];
        float low = a < b ? a : b, high = a < b ? b : a;
        float capped = c < high ? c : high, pivot = capped > low ? capped : low;
        int below = 0, at_most = 0, kept = 0;
        for (int i = 0; i < n; i += LANES) {
            below += COUNT(LESS(AT(values + i), ALL(pivot)) & FIRST(n - i));
            at_most += COUNT(AT_MOST(AT(values + i), ALL(pivot)) & FIRST(n - i));
        }
        if (!at_most || (below <= rank) & (rank < at_most)) return pivot;
        const Floats side = ALL(rank - below + 0.5f);
        for (int i = 0; i < n; i += LANES) {
            Floats these = AT(values + i);
            unsigned mask = LESS(FLIP(ALL(pivot), side), FLIP(these, side)) & FIRST(n - i);
            PACK(scratch + kept, these, mask);
            kept += COUNT(mask);
        }
        values = scratch, n = kept, rank -= at_most & -(rank >= at_most);
    }
    Floats found = ALL(-INFINITY);
    for (int i = 0; i < n; i += LANES) {
        Ints below = {0};
        for (int j = 0; j < n; j++) below -= values[j] < AT(values + i);
        found = MAX(PICK((below <= rank) & (LANE_IDS < n - i), AT(values + i), found), found);
    }
    return GREATEST(found);
}

/* Which of some values are below the cut, with as many of the first on it as `ties` still allows. */
LOOP inline unsigned NAME(under_cut)(Floats values, float cut, unsigned valid, int *ties) {
    unsigned below = LESS(values, ALL(cut)) & valid, on = AT_MOST(values, ALL(cut)) & valid & ~below;
    while ((COUNT(on) > *ties) & (on != 0)) on ^= 0x80000000u >> __builtin_clz(on);
    *ties -= COUNT(on);
    return below | on;
}

LOOP inline int NAME(count_below)(const float *values, int n, float cut) {
    int count = 0;
    for (int i = 0; i < n; i += LANES) count += COUNT(LESS(AT(values + i), ALL(cut)) & FIRST(n - i));
    return count;
}

/* Moves to the front the `middle` points that are lowest along the longest side. Rows of `table`: x, y, z and ids,
   padded with NaN. `scratch` has the same shape. */
LOOP void NAME(split)(float *table, float *scratch, int stride, int n, int middle) {
    const int padded = (n + GROUP - 1) / GROUP * GROUP;
    float low, high, longest = -1;
    int axis = 0, front = 0, back = 0;
    EACH_AXIS {
        NAME(extent)(&CELL(k, 0), padded, &low, &high);
        axis = high - low > longest ? k : axis, longest = high - low > longest ? high - low : longest;
    }
    const float cut = NAME(ranked)(&CELL(axis, 0), n, middle - 1, scratch);
    int ties = middle - NAME(count_below)(&CELL(axis, 0), n, cut);
    for (int i = 0; i < padded; i += LANES) {
        unsigned ahead = NAME(under_cut)(ROW(axis, i), cut, ~0u, &ties), behind = ahead ^ ((1u << LANES) - 1);
        for (int k = 0; k < 4; k++) {
            Floats these = ROW(k, i);
            PACK(&CELL(k, front), these, ahead);
            PACK(scratch + (size_t)k * stride + back, these, behind);
        }
        front += COUNT(ahead), back += COUNT(behind);
    }
    for (int i = 0; i + LANES <= back; i += LANES)
        for (int k = 0; k < 4; k++) ROW(k, front + i) = AT(scratch + (size_t)k * stride + i);
}

/* Keeps the `most` least of n values, and their slots, in order. Returns the greatest of those. */
LOOP float NAME(keep_least)(float *values, int32_t *slot, int n, int most, float *scratch) {
    const float cut = NAME(ranked)(values, n, most - 1, scratch);
    int ties = most - NAME(count_below)(values, n, cut), kept = 0;
    for (int i = 0; i < n; i += LANES) {
        Floats these = AT(values + i);
        Ints slots = INTS_AT(slot + i);
        unsigned mask = NAME(under_cut)(these, cut, FIRST(n - i), &ties);
        PACK(values + kept, these, mask);
        PACK(slot + kept, slots, mask);
        kept += COUNT(mask);
    }
    return cut;
}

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

LOOP inline Floats NAME(leaf_distance_sq)(const Leaf *leaf, int i, const float *point) {
    Floats d[3];
    EACH_AXIS d[k] = AT(leaf->at[k] + i) - point[k];
    return DOT(d, d);
}

LOOP inline int NAME(leaf_within)(const Leaf *leaves, int leaf, const float *point, float limit_sq, int32_t tag,
                                  float *distance_sq, int32_t *slot) {
    int found = 0;
    EACH_PART {
        Floats squared = NAME(leaf_distance_sq)(leaves + leaf, i, point);
        unsigned mask = AT_MOST(squared, ALL(limit_sq));
        PACK(distance_sq + found, squared, mask);
        PACK(slot + found, (LANE_IDS + (leaf * GROUP + i)) ^ tag, mask);
        found += COUNT(mask);
    }
    return found;
}

LOOP int NAME(leaves_within)(const Leaf *leaves, const int32_t *which, int n, const float *point, float limit_sq,
                             float *distance_sq, int32_t *slot) {
    const float centre[3] = {point[0], point[1], point[2]};
    int found = 0;
    for (int j = 0; j < n; j++)
        found += NAME(leaf_within)(leaves, which[j], centre, limit_sq, 0, distance_sq + found, slot + found);
    return found;
}

/* The place of the first of the least of GROUP values. NaN counts as infinite. */
LOOP inline int NAME(first_least)(const Floats *values, float *least) {
    Floats low = ALL(INFINITY);
    unsigned mask = 0;
    EACH_PART low = MIN(values[part], low);
    *least = LEAST(low);
    EACH_PART mask |= AT_MOST(MIN(values[part], ALL(INFINITY)), ALL(*least)) << i;
    return lowest_bit(mask);
}

#define QUERY(number) {queries->at[0][number], queries->at[1][number], queries->at[2][number]}

LOOP inline int32_t NAME(nearest_in_leaf)(const Tree *tree, int leaf, const float *point, float *least_sq) {
    Floats squares[GROUP / LANES];
    EACH_PART squares[part] = NAME(leaf_distance_sq)(tree->leaves + leaf, i, point);
    return leaf * GROUP + NAME(first_least)(squares, least_sq);
}

/* A point near each query, by way of the nearest box at each level. */
LOOP void NAME(guess_nearest)(const Tree *tree, const Queries *queries, int n, int32_t *slot) {
    float least;
    memset(slot, 0, n * sizeof *slot);
    for (int level = tree->top; level >= -1; level--)
        for (int j = 0; j < n; j++) {
            const float point[3] = QUERY(j);
            if (level < 0) {
                slot[j] = NAME(nearest_in_leaf)(tree, slot[j], point, &least);
                continue;
            }
            Floats gaps[GROUP / LANES];
            EACH_PART gaps[part] = NAME(box_gap_sq)(tree->boxes[level] + slot[j], i, point, point);
            slot[j] = slot[j] * GROUP + NAME(first_least)(gaps, &least);
        }
}

/* Visits the leaves within each query's limit, under the nodes listed for it. The lists are in order of the queries.
   Where the limits are tight, listing every box within them costs less than going to the nearest first, because no
   branch depends on the data. A visit may lower the limits. */
LOOP void NAME(sweep)(const Tree *tree, int level, const int32_t *nodes, const int32_t *owners, int n, Queries *queries,
                      Visit *visit, void *found) {
    int32_t children[MAX_LISTED], heirs[MAX_LISTED];
    for (int j = 0; j < n;) {
        int listed = 0;
        for (; j < n && listed < MAX_LISTED - 2 * GROUP; j++) {
            const float point[3] = QUERY(owners[j]), limit_sq = queries->limit_sq[owners[j]];
            const Boxes *boxes = tree->boxes[level] + nodes[j];
            unsigned masks[GROUP / LANES];
            EACH_PART masks[part] = AT_MOST(NAME(box_gap_sq)(boxes, i, point, point), ALL(limit_sq));
            EACH_PART {
                PACK(children + listed, LANE_IDS + (nodes[j] * GROUP + i), masks[part]);
                INTS_AT(heirs + listed) = owners[j] + (Ints){0};
                listed += COUNT(masks[part]);
            }
        }
        if (level > 0) NAME(sweep)(tree, level - 1, children, heirs, listed, queries, visit, found);
        else visit(tree, children, heirs, listed, queries, found);
    }
}

LOOP void NAME(lower_keys)(const Tree *tree, const int32_t *leaves, const int32_t *owners, int n, Queries *queries,
                           void *found) {
    uint64_t *best = found, keys[MAX_LISTED], running = 0;
    for (int j = 0; j < n; j++) {
        float least_sq;
        int32_t slot = NAME(nearest_in_leaf)(tree, leaves[j], (const float[])QUERY(owners[j]), &least_sq);
        uint64_t key = key_of(least_sq, slot);
        keys[j] = key < best[owners[j]] ? key : best[owners[j]];
    }
    /* No load may follow a store to the same query, which would stall. */
    for (int j = 0, last = -1; j < n; last = owners[j++]) {
        running |= -(uint64_t)(owners[j] != last);
        best[owners[j]] = running = keys[j] < running ? keys[j] : running;
        queries->limit_sq[owners[j]] = distance_sq_of(running);
    }
}

/* Each query's nearest point below its limit, which falls to that point's; or -1. `slot` comes with hints, or -1.
   A query needs a hint unless its limit is a few spacings. */
LOOP void NAME(find_nearest)(const Tree *tree, Queries *queries, int n, int32_t *slot) {
    uint64_t best[BATCH], nothing[BATCH];
    int32_t owners[BATCH];
    for (int j = 0; j < n; j++) {
        int32_t hint = slot[j] > 0 ? slot[j] : 0;
        float d[3];
        EACH_AXIS d[k] = point_in(tree, hint)[k * GROUP] - queries->at[k][j];
        uint64_t key = key_of(DOT(d, d), hint);
        nothing[j] = key_of(queries->limit_sq[j], 0), best[j] = key < nothing[j] ? key : nothing[j];
        queries->limit_sq[j] = distance_sq_of(best[j]), owners[j] = j;
    }
    NAME(sweep)(tree, tree->top, ROOTS, owners, n, queries, NAME(lower_keys), best);
    for (int j = 0; j < n; j++) slot[j] = (int32_t)best[j] | -(best[j] == nothing[j]);
}

LOOP void NAME(add_nearby)(const Tree *tree, const int32_t *leaves, const int32_t *owners, int n, Queries *queries,
                           void *found) {
    const Collection into = *(Collection *)found;
    float scratch[MAX_NEARBY + GROUP];
    for (int j = 0; j < n; j++) {
        Nearby *own = into.lists + owners[j];
        float *limit_sq = queries->limit_sq + owners[j];
        own->count += NAME(leaf_within)(tree->leaves, leaves[j], (const float[])QUERY(owners[j]), *limit_sq, into.tag,
                                        own->distance_sq + own->count, own->slot + own->count);
        if (own->count > MAX_NEARBY) {
            *limit_sq = NAME(keep_least)(own->distance_sq, own->slot, own->count, into.most, scratch);
            own->count = into.most;
        }
    }
}

/* Adds to some queries' lists the points within their limits, as slots xor `tag`. A full list keeps its
   `most` nearest. */
LOOP void NAME(collect)(const Tree *tree, Queries *queries, const int32_t *which, int n, int most, int32_t tag,
                        Nearby *lists) {
    NAME(sweep)(tree, tree->top, ROOTS, which, n, queries, NAME(add_nearby), &(Collection){lists, most, tag});
}

#undef QUERY
