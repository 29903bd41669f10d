/* Union-find over the slots of a table of `keys`. The root of a tree is the slot with its least key. */
#include "kernels.h"

enum { PAIRS_AHEAD = 16 }; /* a slot's parent is prefetched so early, and its grandparent half as early */

/* Each slot on the way is hung on its grandparent, which halves the path. */
INLINE int64_t root_of(int64_t *parents, int64_t slot) {
    while (parents[slot] != slot) {
        int64_t grandparent = parents[parents[slot]];
        parents[slot] = grandparent;
        slot = grandparent;
    }
    return slot;
}

/* Joins the trees of each pair of slots. */
void unite(int64_t *parents, const uint64_t *keys, const int64_t *pairs, int64_t count) {
    for (int64_t i = 0; i < count; i++) {
        for (int side = 0; side < 2 && i + PAIRS_AHEAD < count; side++) {
            __builtin_prefetch(parents + pairs[2 * (i + PAIRS_AHEAD) + side]);
            __builtin_prefetch(parents + parents[pairs[2 * (i + PAIRS_AHEAD / 2) + side]]);
        }
        int64_t one = root_of(parents, pairs[2 * i]);
        int64_t other = root_of(parents, pairs[2 * i + 1]);
        if (keys[one] < keys[other]) parents[other] = one;
        else parents[one] = other;
    }
}

/* Writes the key of each slot that is no root, and that of its root. Returns how many they are. */
int64_t list_stars(int64_t *parents, const uint64_t *keys, int64_t slots, uint64_t *pairs) {
    int64_t count = 0;
    for (int64_t slot = 0; slot < slots; slot++) {
        if (parents[slot] == slot) continue;
        pairs[2 * count] = keys[slot];
        pairs[2 * count + 1] = keys[root_of(parents, slot)];
        count++;
    }
    return count;
}
