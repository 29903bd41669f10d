/* Union-find over the slots of a table of `keys`. The root of a tree is the slot with its least key. */
#include "kernels.h"

INLINE int64_t root_of(int64_t *parents, int64_t slot) {
    while (parents[slot] != slot) slot = parents[slot] = parents[parents[slot]]; /* halves the path */
    return slot;
}

void unite(int64_t *parents, const uint64_t *keys, const int64_t *pairs, int64_t count) {
    for (int64_t i = 0; i < count; i++) {
        for (int side = 0; side < 2 && i + 16 < count; side++) {
            __builtin_prefetch(parents + pairs[2 * (i + 16) + side]);
            __builtin_prefetch(parents + parents[pairs[2 * (i + 8) + side]]);
        }
        int64_t one = root_of(parents, pairs[2 * i]), other = root_of(parents, pairs[2 * i + 1]);
        if (keys[one] < keys[other]) parents[other] = one;
        else parents[one] = other;
    }
}

/* Writes the key of each slot that is no root, and that of its root. Returns how many they are. */
int64_t list_stars(int64_t *parents, const uint64_t *keys, int64_t slots, uint64_t *pairs) {
    int64_t count = 0;
    for (int64_t slot = 0; slot < slots; slot++) {
        if (parents[slot] == slot) continue;
        pairs[2 * count] = keys[slot], pairs[2 * count + 1] = keys[root_of(parents, slot)];
        count++;
    }
    return count;
}
