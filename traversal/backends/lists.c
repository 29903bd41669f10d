/* List ranking on one rank. */
#include "kernels.h"

/* Follows every chain from its least end, and then every cycle from side 0 of its least node. */
void rank_chains(const int64_t *links, const int64_t *weights, int64_t count, int64_t *labels,
                 int64_t *offsets, bool *flipped, bool *cyclic) {
    memset(labels, -1, sizeof *labels * count);
    for (int cycles = 0; cycles < 2; cycles++)
        for (int64_t first = 0; first < 2 * count; first++) {
            if (labels[first / 2] >= 0 || (!cycles && links[first] >= 0)) continue;
            for (int64_t end = first, offset = 0; end >= 0 && labels[end / 2] < 0; end = links[end ^ 1]) {
                int64_t node = end / 2;
                labels[node] = first / 2, offsets[node] = offset, flipped[node] = end & 1, cyclic[node] = cycles;
                offset += weights[node];
            }
        }
}
