/* The innermost loops, built once for each instruction set and chosen at run time (see simd.pyx). */
#ifndef DUALREG_LANES_H
#define DUALREG_LANES_H
#include <stdint.h>

/* Rows that the loops read or write are padded to a multiple of GROUP floats, the widest vector. */
#define GROUP 16
#define FPFH_BINS 11
#define FPFH_PADDED 48
/* Descriptor matching compares QUERY_BLOCK queries with TARGET_BLOCK targets at a time. */
#define QUERY_BLOCK 4
#define TARGET_BLOCK 64
#define TERMS 8  /* of a row of a least-squares system, with its right-hand side and any padding */
#define SIDE 128 /* pixels across a face of a scanner's cube of directions: 0.7° each */

typedef struct { float x[GROUP], y[GROUP], z[GROUP]; int32_t id[GROUP]; } Leaf;
typedef struct { float low[3][GROUP], high[3][GROUP]; } Boxes;
typedef struct { float at[3]; int32_t id; } Entry;

typedef struct {
    float length_sq;        /* τ² */
    float tangent_sq;       /* ν²; infinite turns the test off */
    float tangent_slope_sq; /* ν² grows by this times the squared distance between the matches */
    float angle_cos;        /* of the largest difference between the normals' angles; below -1 turns it off */
    int oriented, level;
} Agreement;

typedef struct { float step, margin, slope; } Sight;

typedef struct {
    unsigned (*boxes_within)(const Boxes *, const float *low, const float *high, float limit_sq);
    int (*nearest_box)(const Boxes *, const float *point, float *gap_sq);
    void (*descend)(Boxes *const *levels, int level, int node, const Leaf *, const float *point, float *best_sq,
                    int32_t *best_id);
    void (*sweep)(Boxes *const *levels, int level, const Leaf *, const int32_t *nodes, const int32_t *owners, int n,
                  const float *queries, uint64_t *best);
    int (*leaves_within)(const Leaf *, const int32_t *which, int n, const float *point, float limit_sq,
                         float *distance_sq, int32_t *id);
    int (*count_at_most)(const float *values, int n, float limit);
    int (*keep_at_most)(float *values, int32_t *id, int n, float limit);
    void (*outer_sums)(const float *weighted, const float *rows, int n, float *sums);
    void (*pair_bins)(const float *pairs, int stride, int n, const float *normal, int sign_free, int32_t *counts);
    void (*sum_rows)(const float *rows, const int32_t *id, const float *weight, int n, float *sum);
    void (*best_targets)(const float *queries, const float *blocks, int first, int last, int dims, float *score,
                         int32_t *id);
    void (*sightings)(const uint16_t *bounds, const float *table, int stride, int n, const float *pose, const Sight *,
                      uint8_t *in_front, int64_t *counts);
    int (*agreeing)(const float *table, int stride, int seed, const Agreement *, int32_t *id);
    void (*length_bits)(const float *table, int stride, int n, float length_sq, uint64_t *rows);
    void (*degrees)(const uint64_t *rows, const uint64_t *alive, int words, const int32_t *id, int n, int32_t *out);
    int (*fitting)(const float *table, int stride, const float *pose, float limit_sq, int32_t *id);
    void (*bansac_update)(const float *table, int stride, const float *pose, float limit_sq, float g, float *p);
} Loops;

static inline int lowest_bit(uint64_t bits) { return __builtin_ctzll(bits); }

/* Moves the entries below the pivot to the front. The entry that is next to make way is held in a register: a load
   that may or may not meet the last store costs as much as a wrongly predicted branch. */
static inline int partition(Entry *entries, int n, int axis, float pivot, int with_ties) {
    typedef int32_t Whole __attribute__((vector_size(16), aligned(4), may_alias));
    Whole *all = (Whole *)entries, held = all[0];
    intptr_t front = 0;
    for (int i = 0;; i++) {
        Whole entry = all[i];
        int is_below = with_ties ? entries[i].at[axis] <= pivot : entries[i].at[axis] < pivot;
        all[i] = held, all[front] = entry;
        if (i == n - 1) return front + is_below;
        held = entry ^ ((entry ^ all[front + 1]) & -is_below);
        front += is_below;
    }
}
#endif
