/* Counting sort by destination, and gathers of rows and strings. */
#include "kernels.h"

/* A memcpy of a constant size is a move or two; of any other size, a call. */
#define WITH_WIDTH(width, ...)                                                                      \
    switch (width) {                                                                                \
    case 1: { const int64_t WIDTH = 1; __VA_ARGS__; } break;                                        \
    case 8: { const int64_t WIDTH = 8; __VA_ARGS__; } break;                                        \
    case 16: { const int64_t WIDTH = 16; __VA_ARGS__; } break;                                      \
    case 24: { const int64_t WIDTH = 24; __VA_ARGS__; } break;                                      \
    case 32: { const int64_t WIDTH = 32; __VA_ARGS__; } break;                                      \
    default: { const int64_t WIDTH = (width); __VA_ARGS__; }                                        \
    }

/* Fills `sizes`, from zeros, and their running sum. Returns how many groups are used, or -1 if one is out of range. */
int32_t count_groups(const int32_t *groups, int64_t count, int64_t *sizes, int64_t *starts, int32_t group_count) {
    for (int64_t i = 0; i < count; i++) {
        if (UNLIKELY((uint32_t)groups[i] >= (uint32_t)group_count)) return -1;
        sizes[groups[i]]++;
    }
    int32_t used = 0;
    starts[0] = 0;
    for (int32_t i = 0; i < group_count; i++) {
        starts[i + 1] = starts[i] + sizes[i];
        if (sizes[i]) used++;
    }
    return used;
}

/* Row i goes to (or, backward, comes from) the next place of its group. */
void group_rows(const void *rows, int64_t width, const int32_t *groups, int64_t count, int64_t *cursors,
                bool forward, void *result) {
    WITH_WIDTH(width, for (int64_t i = 0; i < count; i++) {
        int64_t place = cursors[groups[i]]++;
        memcpy((char *)result + (forward ? place : i) * WIDTH,
               (const char *)rows + (forward ? i : place) * WIDTH, WIDTH);
    })
}

void take_rows(const void *rows, int64_t width, const int64_t *indices, int64_t count, void *result) {
    WITH_WIDTH(width, for (int64_t i = 0; i < count; i++)
                          memcpy((char *)result + i * WIDTH, (const char *)rows + indices[i] * WIDTH, WIDTH))
}

void take_strings(const uint8_t *data, const int64_t *starts, const int64_t *offsets, int64_t count,
                  uint8_t *result) {
    for (int64_t i = 0; i < count; i++)
        memcpy(result + offsets[i], data + starts[i], offsets[i + 1] - offsets[i]);
}

/* Compares pairs of strings, one from each of two sets. */
void same_strings(const uint8_t *data, const int64_t *offsets, const int64_t *indices, const uint8_t *other_data,
                  const int64_t *other_offsets, const int64_t *other_indices, int64_t count, bool *same) {
    for (int64_t i = 0; i < count; i++) {
        const int64_t *one = offsets + indices[i];
        const int64_t *other = other_offsets + other_indices[i];
        int64_t length = one[1] - one[0];
        same[i] = length == other[1] - other[0] && !memcmp(data + one[0], other_data + other[0], length);
    }
}
