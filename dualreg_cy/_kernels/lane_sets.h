/* Instantiates lane_loops.h: portable (4 lanes, which GCC and Clang lower to SSE or NEON), AVX2 and AVX-512. */
#include <math.h>
#include <string.h>
#include "lanes.h"

#ifdef _OPENMP
#define HAS_OPENMP 1
#else
#define HAS_OPENMP 0
#endif

#define LANES 4
#define NAME(name) name##_portable
#define TARGET
#define LESS(a, b) bits_portable((a) < (b))
#define AT_MOST(a, b) bits_portable((a) <= (b))
#define FMA(a, b, c) ((a) * (b) + (c))
#define MAX(a, b) PICK((a) > (b), a, b)
#define MIN(a, b) PICK((a) < (b), a, b)
#define LEAST(a) least_portable(a)
#define SQRT(a) ((Floats){sqrtf((a)[0]), sqrtf((a)[1]), sqrtf((a)[2]), sqrtf((a)[3])})
#define PACK(to, values, mask) pack_portable(to, (Ints)(values), mask)
typedef int32_t Quad __attribute__((vector_size(16)));
static inline unsigned bits_portable(Quad m) {
    m &= (Quad){1, 2, 4, 8};
    return m[0] | m[1] | m[2] | m[3];
}
typedef float Four __attribute__((vector_size(16)));
static inline float least_portable(Four a) {
    float low = a[0] < a[1] ? a[0] : a[1], high = a[2] < a[3] ? a[2] : a[3];
    return low < high ? low : high;
}
static inline void pack_portable(void *to, Quad values, unsigned mask) {
    for (int lane = 0, n = 0; lane < 4; n += mask >> lane++ & 1) {
        int32_t value = values[lane];
        memcpy((char *)to + 4 * n, &value, 4);
    }
}
#include "lane_loops.h"

#if defined(__x86_64__)
#include <immintrin.h>
static int32_t pack_order[256][8];

#define LANES 8
#define NAME(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma,popcnt,bmi")))
#define LESS(a, b) (unsigned)_mm256_movemask_ps(_mm256_cmp_ps(a, b, _CMP_LT_OQ))
#define AT_MOST(a, b) (unsigned)_mm256_movemask_ps(_mm256_cmp_ps(a, b, _CMP_LE_OQ))
#define FMA _mm256_fmadd_ps
#define MAX _mm256_max_ps
#define MIN _mm256_min_ps
#define LEAST least_avx2
static inline TARGET float least_avx2(__m256 a) {
    __m128 low = _mm_min_ps(_mm256_castps256_ps128(a), _mm256_extractf128_ps(a, 1));
    low = _mm_min_ps(low, _mm_movehl_ps(low, low));
    return _mm_min_ss(low, _mm_movehdup_ps(low))[0];
}
#define SQRT _mm256_sqrt_ps
#define PACK(to, values, mask) \
    _mm256_storeu_ps((float *)(to), \
                     _mm256_permutevar8x32_ps((Floats)(values), _mm256_loadu_si256((void *)pack_order[mask])))
#include "lane_loops.h"

#define LANES 16
#define NAME(name) name##_avx512
#define TARGET __attribute__((target("avx512f,avx512dq,avx512bw,avx512vl,fma,popcnt,bmi")))
#define LESS(a, b) (unsigned)_mm512_cmp_ps_mask(a, b, _CMP_LT_OQ)
#define AT_MOST(a, b) (unsigned)_mm512_cmp_ps_mask(a, b, _CMP_LE_OQ)
#define FMA _mm512_fmadd_ps
#define MAX _mm512_max_ps
#define MIN _mm512_min_ps
#define LEAST _mm512_reduce_min_ps
#define SQRT _mm512_sqrt_ps
#define PACK(to, values, mask) _mm512_storeu_ps(to, _mm512_maskz_compress_ps(mask, (Floats)(values)))
#include "lane_loops.h"

/* The loops of set 0 (portable), 1 (AVX2) or 2 (AVX-512), or NULL if this processor lacks it. */
static const Loops *loops_of(int set) {
    for (int mask = 0; mask < 256; mask++)
        for (int lane = 0, n = 0; lane < 8; lane++)
            if (mask >> lane & 1) pack_order[mask][n++] = lane;
    int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && __builtin_cpu_supports("bmi");
    int avx512 = avx2 && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw") &&
                 __builtin_cpu_supports("avx512vl");
    return set == 0 ? &loops_portable : set == 1 && avx2 ? &loops_avx2 : set == 2 && avx512 ? &loops_avx512 : NULL;
}
#else
static const Loops *loops_of(int set) { return set == 0 ? &loops_portable : NULL; }
#endif
