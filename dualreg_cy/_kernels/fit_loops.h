/* Small least-squares fits, one to a lane, and the sums of large ones. */

/* cos(⅔ acos s) from s² = (1 + cosine) / 2, which is cos(⅓ acos cosine), to 3e-8. */
LOOP inline Floats NAME(third_cos)(Floats cosine) {
    static const float terms[8] = {0.00115042901f, -0.00616994969f, 0.0161594892f, -0.0303130631f,
                                   0.0528691059f,  -0.11104324f,    0.577347223f,  0.500000023f};
    Floats s = SQRT(MIN(MAX(0.5f + 0.5f * cosine, ALL(0)), ALL(1))), sum = {0};
    UNROLLED for (int k = 0; k < 8; k++) sum = sum * s + terms[k];
    return sum;
}

/* A covariance's eigenvalues, ascending, and the first one's eigenvector, in closed form. */
LOOP inline void NAME(least_axis)(const Floats *covariance, Floats *axis, Floats *variances) {
    const Floats mean = (covariance[0] + covariance[3] + covariance[5]) / 3, per_mean = 1 / MAX(mean, ALL(1e-36f));
    const Floats xy = covariance[1] * per_mean, xz = covariance[2] * per_mean, yz = covariance[4] * per_mean;
    Floats a = (covariance[0] - mean) * per_mean, b = (covariance[3] - mean) * per_mean, c = -a - b;
    const Floats spread = SQRT((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6);
    const Floats determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz);
    const Floats cosine = determinant / (2 * spread * spread * spread + 1e-30f);
    const Floats under = 2 * spread * NAME(third_cos)(-cosine), over = 2 * spread * NAME(third_cos)(cosine);
    variances[0] = MAX(mean * (1 - under), ALL(0)), variances[1] = MAX(mean * (1 + under - over), ALL(0));
    variances[2] = mean * (1 + over);
    /* Every row of the adjugate of (C - least I) lies along the eigenvector; the longest is the best conditioned. */
    a += under, b += under, c += under;
    const Floats x[3] = {b * c - yz * yz, xz * yz - xy * c, xy * yz - xz * b};
    const Floats y[3] = {x[1], a * c - xz * xz, xy * xz - a * yz}, z[3] = {x[2], y[2], a * b - xy * xy};
    const Ints is_y = (y[1] > x[0]) & (y[1] >= z[2]), is_z = z[2] > x[0];
    EACH_AXIS axis[k] = PICK(is_y, y[k], PICK(is_z, z[k], x[k]));
    const Floats length_sq = DOT(axis, axis), per_length = 1 / SQRT(length_sq);
    EACH_AXIS axis[k] = PICK(length_sq > 1e-30f, axis[k] * per_length, ALL(k == 2));
}

LOOP void NAME(fit_planes)(Planes *planes) {
    EACH_PART {
        Floats covariance[6], normal[3], variances[3];
        for (int k = 0; k < 6; k++) covariance[k] = AT(planes->covariance[k] + i);
        NAME(least_axis)(covariance, normal, variances);
        EACH_AXIS AT(planes->normal[k] + i) = normal[k], AT(planes->variances[k] + i) = variances[k];
    }
}

/* Patches. One quadric is fitted to the points of two clouds, with a step between them. */

/* The normal of the points, each cloud's about its own mean so that the gap does not tilt it. */
LOOP inline void NAME(patch_frame)(const Floats (*points)[3], Ints n_source, Floats *source_mean, Floats *normal,
                                   Floats *variances) {
    const Floats count = __builtin_convertvector(n_source, Floats);
    Floats target_mean[3] = {0}, covariance[6] = {0};
    EACH_AXIS source_mean[k] = ALL(0);
    for (int j = 0; j < PATCH_POINTS; j++)
        EACH_AXIS {
            Floats own = PICK(j < n_source, points[j][k], ALL(0));
            source_mean[k] += own, target_mean[k] += points[j][k] - own;
        }
    EACH_AXIS source_mean[k] /= count, target_mean[k] /= (float)PATCH_POINTS - count;
    for (int j = 0; j < PATCH_POINTS; j++) {
        Floats d[3];
        EACH_AXIS d[k] = points[j][k] - PICK(j < n_source, source_mean[k], target_mean[k]);
        EACH_AXIS covariance[k] += d[0] * d[k];
        covariance[3] += d[1] * d[1], covariance[4] += d[1] * d[2], covariance[5] += d[2] * d[2];
    }
    NAME(least_axis)(covariance, normal, variances);
}

/* Which lanes' points fix a gap. `pose` takes the source to the target. */
LOOP unsigned NAME(fit_patches)(const PatchPoints *given, const float *pose, Patches *out) {
    enum { STEP = 6, HEIGHT, TERMS }; /* after the quadric's six */
    /* The ridge keeps the curvature finite where the points lie on two scan lines, and is negligible elsewhere. With
       less support, in points' worth, the clouds lie side by side and the quadric could absorb any step. */
    const float curvature_ridge = 0.1f, min_support = 0.01f;
    unsigned fitted = 0;
    EACH_PART {
        const Ints n_source = INTS_AT(given->n_source + i);
        Floats own_seed[3], seed[3], points[PATCH_POINTS][3], centre[3], normal[3], variances[3];
        EACH_AXIS own_seed[k] = AT(given->seed[k] + i);
        EACH_AXIS seed[k] = DOT(own_seed, pose + 4 * k) + pose[4 * k + 3];
        for (int j = 0; j < PATCH_POINTS; j++) {
            Floats offset[3];
            EACH_AXIS offset[k] = AT(given->points[j][k] + i) - PICK(j < n_source, own_seed[k], seed[k]);
            EACH_AXIS points[j][k] = PICK(j < n_source, DOT(offset, pose + 4 * k), offset[k]);
        }
        NAME(patch_frame)(points, n_source, centre, normal, variances);
        unsigned mask = LESS(MIN_BREADTH * variances[2], variances[1]);

        const Ints is_steep = ABS(normal[0]) > ABS(normal[2]);
        const Floats along[3] = {PICK(is_steep, -normal[1], ALL(0)), PICK(is_steep, normal[0], -normal[2]),
                                 PICK(is_steep, ALL(0), normal[1])};
        const Floats across[3] = CROSS(normal, along), radius_sq = (variances[1] + variances[2]) / PATCH_POINTS;
        const Floats per_radius = 1 / SQRT(radius_sq * DOT(along, along));
        Floats system[TERMS][TERMS] = {0};
        for (int j = 0; j < PATCH_POINTS; j++) {
            const Floats u = DOT(points[j], along) * per_radius, v = DOT(points[j], across) * per_radius;
            const Floats row[TERMS] = {u * u, sqrtf(2) * u * v, v * v, u, v, ALL(1), PICK(j < n_source, ALL(1), ALL(0)),
                                       DOT(points[j], normal)};
            UNROLLED for (int a = 0; a < TERMS; a++)
                UNROLLED for (int b = a; b < TERMS; b++) system[a][b] += row[a] * row[b];
        }
        EACH_AXIS system[k][k] += curvature_ridge;
        UNROLLED for (int a = 0; a < HEIGHT; a++) {
            const Floats per_pivot = 1 / system[a][a];
            mask &= LESS(ALL(min_support), system[a][a]);
            for (int b = a + 1; b < TERMS; b++)
                for (int c = b; c < TERMS; c++) system[b][c] -= system[a][b] * per_pivot * system[a][c];
        }

        const Floats gap = system[STEP][HEIGHT] / system[STEP][STEP], *level = system[STEP - 1];
        EACH_AXIS AT(out->centre[k] + i) = centre[k] + seed[k], AT(out->normal[k] + i) = normal[k];
        AT(out->gap + i) = gap, AT(out->support + i) = system[STEP][STEP], AT(out->radius_sq + i) = radius_sq;
        AT(out->seed_height + i) = (level[STEP] * gap - level[HEIGHT]) / level[STEP - 1];
        AT(out->roughness_sq + i) = MAX(system[HEIGHT][HEIGHT], ALL(0)) / (float)(PATCH_POINTS - HEIGHT);
        fitted |= mask << i;
    }
    return fitted;
}

/* Symmetric point-to-plane ICP */

/* Takes the dot product of n values, a multiple of GROUP, in the same order for every width of vector. */
LOOP inline float NAME(dot_of)(const float *a, const float *b, int n) {
    Floats sums[GROUP / LANES] = {0};
    Four quarters[4];
    for (int first = 0; first < n; first += GROUP) EACH_PART sums[part] += AT(a + first + i) * AT(b + first + i);
    memcpy(quarters, sums, sizeof quarters);
    const Four total = (quarters[0] + quarters[2]) + (quarters[1] + quarters[3]);
    return (total[0] + total[2]) + (total[1] + total[3]);
}

/* The sums over n pairs, a multiple of GROUP. Where there is no partner, its normal is 0. `pose` has given `moved`. */
LOOP void NAME(plane_sums)(const Queries *moved, const Oriented *source, const Oriented *partners, int n,
                           const float *pose, const Pairing *pairing, PlaneSums *sums) {
    enum { RESIDUAL = 6, ONE, RADIUS_SQ, TERMS };
    const Pairing rule = *pairing;
    float plain[TERMS][BATCH], weighted[ONE + 1][BATCH], discord[6][BATCH];
    int near = 0, facing_away = 0;
    for (int i = 0; i < n; i += LANES) {
        Floats at[3], unturned[3], own[3], other[3], apart[3], shared[3], differing[3];
        EACH_AXIS at[k] = AT(moved->at[k] + i), apart[k] = at[k] - AT(partners->at[k] + i);
        EACH_AXIS unturned[k] = AT(source->normal[k] + i), other[k] = AT(partners->normal[k] + i);
        EACH_AXIS own[k] = DOT(unturned, pose + 4 * k);
        const Floats cosine = DOT(own, other), other_sq = DOT(other, other);
        const Ints is_alike = (other_sq > 0) & ((rule.oriented ? cosine : ABS(cosine)) >= rule.min_cos);
        near += COUNT(LESS(ALL(0), other_sq)), facing_away += COUNT(LESS(cosine, ALL(-rule.min_cos)));
        const Floats per_length = 1 / SQRT(2 + 2 * ABS(cosine));
        EACH_AXIS at[k] = PICK(is_alike, at[k], ALL(0)), own[k] = PICK(is_alike, FLIP(own[k], cosine), ALL(0));
        EACH_AXIS shared[k] = (other[k] + own[k]) * per_length, differing[k] = (other[k] - own[k]) * per_length;
        const Floats residual = PICK(is_alike, DOT(shared, apart), ALL(0)), scaled = residual * (1 / rule.scale);
        /* Geman and McClure's weight */
        const Floats root = 1 / (1 + scaled * scaled), weight = PICK(is_alike, root * root, ALL(0));
        const Floats turning[3] = CROSS(at, shared), swaying[3] = CROSS(at, differing);
        EACH_AXIS {
            AT(plain[k] + i) = turning[k], AT(plain[3 + k] + i) = shared[k];
            AT(weighted[k] + i) = weight * turning[k], AT(weighted[3 + k] + i) = weight * shared[k];
            AT(discord[k] + i) = PICK(is_alike, root * swaying[k], ALL(0));
            AT(discord[3 + k] + i) = PICK(is_alike, root * differing[k], ALL(0));
        }
        AT(plain[RESIDUAL] + i) = residual, AT(plain[ONE] + i) = ALL(1), AT(plain[RADIUS_SQ] + i) = DOT(at, at);
        AT(weighted[RESIDUAL] + i) = weight * residual, AT(weighted[ONE] + i) = weight;
    }
    *sums = (PlaneSums){.near = near, .facing_away = facing_away};
    if (!near) return;
    sums->weight = NAME(dot_of)(weighted[ONE], plain[ONE], n);
    sums->radius_sq = NAME(dot_of)(weighted[ONE], plain[RADIUS_SQ], n);
    for (int a = 0; a < 6; a++) {
        sums->system[a][RESIDUAL] = NAME(dot_of)(weighted[a], plain[RESIDUAL], n);
        for (int b = a; b < 6; b++) sums->system[a][b] = sums->system[b][a] = NAME(dot_of)(weighted[a], plain[b], n);
    }
    if (!rule.measuring) return;
    sums->squares = NAME(dot_of)(weighted[RESIDUAL], plain[RESIDUAL], n);
    EACH_AXIS sums->centre[k] = NAME(dot_of)(weighted[ONE], moved->at[k], n);
    for (int a = 0; a < 6; a++)
        for (int b = a; b < 6; b++) sums->discord[a][b] = sums->discord[b][a] = NAME(dot_of)(discord[a], discord[b], n);
}

/* Adds to the square `sums` the weighted products of each two of `count` rows, in the same order for every width. */
LOOP void NAME(gram)(const double *table, int count, ptrdiff_t stride, const double *weights, double *sums) {
    enum { BLOCK = 512, WIDTH = LANES / 2 };
    typedef double Doubles __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
    double weighted[BLOCK], lanes[GROUP];
    for (ptrdiff_t first = 0; first < stride; first += BLOCK) {
        const int n = stride - first < BLOCK ? stride - first : BLOCK, whole = n / GROUP * GROUP;
        for (int a = 0; a < count; a++) {
            for (int i = 0; i < n; i++) weighted[i] = weights[first + i] * CELL(a, first + i);
            for (int b = a; b < count; b++) {
                const double *row = &CELL(b, first);
                Doubles totals[GROUP / WIDTH] = {0};
                for (int i = 0; i < whole; i += GROUP)
                    for (int v = 0; v < GROUP / WIDTH; v++)
                        totals[v] += *(Doubles *)(weighted + i + v * WIDTH) * *(Doubles *)(row + i + v * WIDTH);
                memcpy(lanes, totals, sizeof lanes);
                UNROLLED for (int half = GROUP / 2; half; half /= 2)
                    for (int i = 0; i < half; i++) lanes[i] += lanes[half + i];
                for (int i = whole; i < n; i++) lanes[0] += weighted[i] * row[i];
                sums[b * count + a] = sums[a * count + b] += lanes[0];
            }
        }
    }
}
