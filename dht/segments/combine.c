/* Combines a stored value with an arriving one, field by field, as NumPy's add, minimum, maximum and
 * bitwise_or would: integers wrap round, and NaN and NaT spread. Fields are packed, so they may be unaligned. */
#include "segment.h"

#include <math.h>

#define NOT_A_TIME (UINT64_C(1) << 63)

/* Sets the item at `stored` to an expression of `old` and `new`, both of the given type. */
#define UPDATE(Type, expression)                                                                    \
    do {                                                                                            \
        Type old, new;                                                                              \
        memcpy(&old, stored, sizeof old);                                                           \
        memcpy(&new, arriving, sizeof new);                                                         \
        old = (expression);                                                                         \
        memcpy(stored, &old, sizeof old);                                                           \
    } while (0)

#define COMBINE_INTEGERS(Type)                                                                      \
    UPDATE(Type, operation == OP_MIN   ? MIN(old, new)                                              \
                 : operation == OP_MAX ? MAX(old, new)                                              \
                 : operation == OP_OR  ? (Type)(old | new)                                          \
                                       : (Type)((uint64_t)old + (uint64_t)new))

#define COMBINED_FLOATS(old, new)                                                                   \
    (operation == OP_MIN   ? (old <= new || isnan(old) ? old : new)                                 \
     : operation == OP_MAX ? (old >= new || isnan(old) ? old : new)                                 \
                           : old + new)

/* Half floats have a sign, 5 bits of exponent and 10 of fraction. C has no portable type for them. */
static double from_half(uint16_t half) {
    int exponent = half >> 10 & 31;
    int fraction = half & 1023;
    double size = exponent == 31 ? (fraction ? NAN : INFINITY)
                  : exponent     ? ldexp(1024 + fraction, exponent - 25)
                                 : ldexp(fraction, -24);
    return half >> 15 ? -size : size;
}

static uint16_t to_half(double number) {
    const uint16_t infinity = 0x7c00, not_a_number = 0x7e00;
    uint16_t sign = signbit(number) ? 0x8000 : 0;
    double size = fabs(number);
    if (isnan(size)) return not_a_number;
    if (size >= 65520) return sign | infinity;
    int exponent = size < 0x1p-14 ? -14 : ilogb(size);
    int steps = nearbyint(ldexp(size, 10 - exponent)); /* a carry goes on into the exponent's bits */
    return sign | (((exponent + 14) << 10) + steps);
}

static uint16_t combined_halves(int operation, double old, double new) { return to_half(COMBINED_FLOATS(old, new)); }

static void combine_floats(int operation, int64_t size, char *stored, const char *arriving) {
    if (size == 2) UPDATE(uint16_t, combined_halves(operation, from_half(old), from_half(new)));
    else if (size == sizeof(float)) UPDATE(float, COMBINED_FLOATS(old, new));
    else if (size == sizeof(double)) UPDATE(double, COMBINED_FLOATS(old, new));
    else UPDATE(long double, COMBINED_FLOATS(old, new));
}

static void combine_signed(int operation, int64_t size, char *stored, const char *arriving) {
    if (size == 8) COMBINE_INTEGERS(int64_t);
    else if (size == 4) COMBINE_INTEGERS(int32_t);
    else if (size == 2) COMBINE_INTEGERS(int16_t);
    else COMBINE_INTEGERS(int8_t);
}

static void combine_unsigned(int operation, int64_t size, char *stored, const char *arriving) {
    if (size == 8) COMBINE_INTEGERS(uint64_t);
    else if (size == 4) COMBINE_INTEGERS(uint32_t);
    else if (size == 2) COMBINE_INTEGERS(uint16_t);
    else COMBINE_INTEGERS(uint8_t);
}

static void combine_item(int operation, const value_field *field, char *stored, const char *arriving) {
    int64_t half = field->size / 2;
    switch (field->kind) {
    case 'i':
        combine_signed(operation, field->size, stored, arriving);
        break;
    case 'f':
        combine_floats(operation, field->size, stored, arriving);
        break;
    case 'c':
        combine_floats(operation, half, stored, arriving);
        combine_floats(operation, half, stored + half, arriving + half);
        break;
    case 'm':
    case 'M':
        if (load64(stored) == NOT_A_TIME || load64(arriving) == NOT_A_TIME) store64(stored, NOT_A_TIME);
        else combine_signed(operation, field->size, stored, arriving);
        break;
    default: /* booleans too */
        combine_unsigned(operation, field->size, stored, arriving);
    }
}

void combine_values(const entry_batch *batch, uint64_t *stored, const uint64_t *arriving) {
    for (const value_field *field = batch->fields; field < batch->fields + batch->field_count; field++) {
        for (int64_t i = 0; i < field->count; i++) {
            int64_t offset = field->offset + i * field->size;
            combine_item(batch->operation, field, (char *)stored + offset, (const char *)arriving + offset);
        }
    }
}
