/* What the *_loops.h share: vectors of LANES floats. lane_sets.h includes this once for each instruction set.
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
#define GREATEST(a) -LEAST(-(a))
#define CROSS(a, b) \
    {(a)[1] * (b)[2] - (a)[2] * (b)[1], (a)[2] * (b)[0] - (a)[0] * (b)[2], (a)[0] * (b)[1] - (a)[1] * (b)[0]}
#define DOT(a, b) ((a)[0] * (b)[0] + (a)[1] * (b)[1] + (a)[2] * (b)[2])
#define FIRST(n) ((n) >= LANES ? ~0u : (1u << (n)) - 1)
#define EACH_AXIS for (int k = 0; k < 3; k++)
#define EACH_PART for (int part = 0, i; (i = part * LANES) < GROUP; part++)
#define UNROLLED _Pragma("GCC unroll 8")
#define ROW(row, i) AT(table + (size_t)(row) * stride + (i))
#define CELL(row, i) table[(size_t)(row) * stride + (i)]
#define LANE_IDS INTS_AT(((const int32_t[]){0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}))
#if LANES == 4
#define COUNT(mask) (int)(0x4332322132212110ull >> 4 * (mask) & 7)
#else
#define COUNT __builtin_popcount
#endif

#include "index_loops.h"
#include "fit_loops.h"
#include "descriptor_loops.h"
#include "sight_loops.h"
#include "match_loops.h"

static const Loops NAME(loops) = {
    NAME(extent), NAME(split), NAME(keep_least), NAME(boxes_within), NAME(leaves_within), NAME(guess_nearest),
    NAME(find_nearest), NAME(collect), NAME(fit_planes), NAME(fit_patches), NAME(plane_sums), NAME(gram),
    NAME(pair_bins), NAME(sum_rows), NAME(best_targets), NAME(painted), NAME(sightings), NAME(agreeing),
    NAME(length_bits), NAME(degrees), NAME(fitting), NAME(bansac_update),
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
