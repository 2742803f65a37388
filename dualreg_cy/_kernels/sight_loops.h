/* What a scanner saw, in its cube of directions. */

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
