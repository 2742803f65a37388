/* The innermost loops, built once for each instruction set and chosen at run time (see simd.pyx). */
#ifndef DUALREG_LANES_H
#define DUALREG_LANES_H
#include <stddef.h>
#include <stdint.h>

/* Rows that the loops read or write are padded to a multiple of GROUP floats, the widest vector. */
#define GROUP 16
#define FPFH_BINS 11
#define FPFH_PADDED 48
/* Descriptor matching compares QUERY_BLOCK queries with TARGET_BLOCK targets at a time. */
#define QUERY_BLOCK 4
#define TARGET_BLOCK 64
#define BATCH 128       /* queries that go through an index together */
#define MAX_NEARBY 48   /* candidates that a query holds before the nearest are picked out */
#define PATCH_POINTS 16 /* of both clouds together: nine more than the fit has terms */
/* Of the variances. One ring of a spinning lidar is narrower than this, and its normal would follow the range noise. */
#define MIN_BREADTH 0.03f
#define SIDE 128 /* pixels across a face of a scanner's cube of directions: 0.7° each */
#define RIM 8    /* pixels painted beyond a face's edge, so that the widest pixels have all their neighbours */
#define PAINTED (SIDE + 2 * RIM)
#define NO_RETURN 65535

/* A point's slot is its place in the order of an index's leaves. Its id is its row in the cloud. */
typedef struct { float at[3][GROUP]; int32_t id[GROUP]; } Leaf;
typedef struct { float low[3][GROUP], high[3][GROUP]; } Boxes;
typedef struct {
    const struct Loops *loops;
    Leaf *leaves;
    Boxes *boxes[8]; /* boxes[0] bound the leaves; each level above bounds GROUP of the one below */
    int n_points, n_leaves, top;
} Tree;

typedef struct { float at[3][BATCH], limit_sq[BATCH]; } Queries;
typedef struct { float distance_sq[MAX_NEARBY + 2 * GROUP]; int32_t slot[MAX_NEARBY + 2 * GROUP], count; } Nearby;

typedef struct {
    float covariance[6][GROUP]; /* xx, xy, xz, yy, yz, zz */
    float normal[3][GROUP];
    float variances[3][GROUP]; /* ascending */
} Planes;

typedef struct {
    float seed[3][GROUP];                 /* in the source */
    float points[PATCH_POINTS][3][GROUP]; /* each in its own cloud, the source's first */
    int32_t n_source[GROUP];
} PatchPoints;

typedef struct {
    float centre[3][GROUP]; /* of its source points, in the target's frame */
    float normal[3][GROUP];
    float gap[GROUP];          /* of the source over the target, along the normal */
    float seed_height[GROUP];  /* of the source point that it is around, over the target's surface */
    float support[GROUP];      /* the points' variance over the gap's */
    float roughness_sq[GROUP]; /* the points' variance about the fit */
    float radius_sq[GROUP];
} Patches;

typedef struct { float at[3][BATCH], normal[3][BATCH]; } Oriented;
typedef struct { float scale, min_cos; int oriented, measuring; } Pairing;
typedef struct {
    double system[6][7];  /* JᵀWJ and JᵀWr */
    double discord[6][6]; /* the part of JᵀWJ that noise in the normals makes, judged from how the two clouds' differ */
    double near;          /* points with a partner within reach */
    double weight;        /* the same, weighted by how well they lie on its surface */
    double squares, centre[3], radius_sq, facing_away;
} PlaneSums;

typedef struct {
    float length_sq;        /* τ² */
    float tangent_sq;       /* ν²; infinite turns the test off */
    float tangent_slope_sq; /* ν² grows by this times the squared distance between the matches */
    float angle_cos;        /* of the largest difference between the normals' angles; below -1 turns it off */
    int oriented, level;
} Agreement;

typedef struct { float step, margin, slope; } Sight;

typedef struct Loops {
    void (*extent)(const float *values, int n, float *low, float *high);
    void (*split)(float *table, float *scratch, int stride, int n, int middle);
    float (*keep_least)(float *values, int32_t *slot, int n, int most, float *scratch);
    unsigned (*boxes_within)(const Boxes *, const float *low, const float *high, float limit_sq);
    int (*leaves_within)(const Leaf *, const int32_t *which, int n, const float *point, float limit_sq,
                         float *distance_sq, int32_t *slot);
    void (*guess_nearest)(const Tree *, const Queries *, int n, int32_t *slot);
    void (*find_nearest)(const Tree *, Queries *, int n, int32_t *slot);
    void (*collect)(const Tree *, Queries *, const int32_t *which, int n, int most, int32_t tag, Nearby *);
    void (*fit_planes)(Planes *);
    unsigned (*fit_patches)(const PatchPoints *, const float *pose, Patches *);
    void (*plane_sums)(const Queries *moved, const Oriented *source, const Oriented *partners, int n,
                       const float *pose, const Pairing *, PlaneSums *);
    void (*gram)(const double *rows, int count, ptrdiff_t n, const double *weights, double *sums);
    void (*pair_bins)(const float *pairs, int stride, int n, const float *own, int sign_free, int32_t *counts);
    void (*sum_rows)(const float *rows, const int32_t *id, const float *weight, int n, float *sum);
    void (*best_targets)(const float *queries, const float *blocks, int first, int last, int dims, float *score,
                         int32_t *id);
    int (*painted)(const Queries *, int n, const float *sensor, float per_step, int32_t *pixels, int32_t *ranges);
    void (*sightings)(const uint16_t *bounds, const float *table, int stride, int n, const float *pose, const Sight *,
                      uint8_t *in_front, int64_t *counts);
    int (*agreeing)(const float *table, int stride, int seed, const Agreement *, int32_t *id);
    void (*length_bits)(const float *table, int stride, int n, float length_sq, uint64_t *rows);
    void (*degrees)(const uint64_t *rows, const uint64_t *alive, int words, const int32_t *id, int n, int32_t *out);
    int (*fitting)(const float *table, int stride, const float *pose, float limit_sq, int32_t *id);
    void (*bansac_update)(const float *table, int stride, const float *pose, float limit_sq, float g, float *p);
} Loops;

static inline int lowest_bit(uint64_t bits) { return __builtin_ctzll(bits); }

/* Points to the x of a slot's point. Its y and z follow at steps of GROUP. */
static inline const float *point_in(const Tree *tree, uint32_t slot) {
    return (const float *)(tree->leaves + slot / GROUP) + slot % GROUP;
}
static inline int32_t id_in(const Tree *tree, uint32_t slot) { return tree->leaves[slot / GROUP].id[slot % GROUP]; }
#endif
