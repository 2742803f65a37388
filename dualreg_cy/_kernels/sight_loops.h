/* What a scanner saw, in its cube of directions. */

/* From 0 to SIDE across a face. A cheap stand-in for the arc tangent. */
LOOP inline Floats NAME(across)(Floats tangent) {
    return (tangent * (1.2732f - 0.2732f * ABS(tangent)) + 1.0f) * (SIDE / 2.0f);
}

LOOP inline Ints NAME(pixel_across)(Floats tangent) {
    return __builtin_convertvector(MAX(NAME(across)(tangent), ALL(0)), Ints); /* NaN too */
}

/* Lists the pixels that some points fall in, on up to three faces and their rims, with the ranges in steps. */
LOOP int NAME(painted)(const Queries *points, int n, const float *sensor, float per_step, int32_t *pixels,
                       int32_t *ranges) {
    const float rim_tangent = 1.22f; /* of 45° and the rim */
    int found = 0;
    for (int i = 0; i < n; i += LANES) {
        Floats ray[3];
        EACH_AXIS ray[k] = AT(points->at[k] + i) - sensor[k];
        const Floats range = SQRT(DOT(ray, ray)) * per_step;
        const unsigned in_range = AT_MOST(ALL(1), range) & LESS(range, ALL(NO_RETURN)) & FIRST(n - i);
        EACH_AXIS {
            const Floats depth = ABS(ray[k]), sideways[2] = {ray[(k + 1) % 3], ray[(k + 2) % 3]};
            unsigned mask = in_range & LESS(MAX(ABS(sideways[0]), ABS(sideways[1])), rim_tangent * depth);
            Ints pixel = 2 * k - (ray[k] < 0);
            for (int j = 0; j < 2; j++) {
                const Floats place = MIN(MAX(NAME(across)(sideways[j] / depth) + (float)RIM, ALL(-1)), ALL(PAINTED));
                mask &= AT_MOST(ALL(0), place) & LESS(place, ALL(PAINTED));
                pixel = pixel * PAINTED + __builtin_convertvector(place, Ints);
            }
            PACK(pixels + found, pixel, mask);
            PACK(ranges + found, __builtin_convertvector(MIN(range, ALL(NO_RETURN)), Ints), mask);
            found += COUNT(mask);
        }
    }
    return found;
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
            INTS_AT(pixels + i) =
                (face * SIDE + NAME(pixel_across)(u * per_depth)) * SIDE + NAME(pixel_across)(v * per_depth);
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
