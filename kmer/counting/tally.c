/* Single k-mers with their votes, for the Bloom counter.
 *
 * On the wire a row is a canonical k-mer and one word of nine 7-bit numbers: its count, lowest, and then
 * its eight votes. In the owner's table the k-mer is followed by ten 32-bit words: the votes, the count
 * and padding. */
#include "../kmers.h"
#include "kernels.h"

enum { FIELD_BITS = 7, FIELD_MAX = 127, RECENT = 4096, VALUE_WORDS = 5 };

INLINE uint64_t vote(uint8_t code, unsigned way) {
    return (uint64_t)!(code & (CODE_BREAK | CODE_LOW_QUALITY)) << FIELD_BITS * (1 + way);
}

/* A row for each k-mer that has a code on both sides. A k-mer that was seen a moment ago is added to its
 * earlier row, so very frequent ones cost their owner little. Returns the number of rows. */
int64_t tally_codes(const uint8_t *codes, int64_t count, int k, uint64_t *rows) {
    int64_t used = 0, run = 0, recent[RECENT] = {0};
    uint64_t forward[MAX_WORDS] = {0}, reverse[MAX_WORDS] = {0};
    WITH_WORDS(words_for(k), for (int64_t i = 1; i < count - 1; i++) {
        push_last(forward, k, W, codes[i] & 3);
        push_first(reverse, k, W, ~codes[i] & 3);
        run = codes[i] & CODE_BREAK ? 0 : run + 1;
        if (run < k) continue;
        uint64_t *row = rows + used * (W + 1);
        unsigned turn = 4 * smaller_strand(forward, reverse, W, row);
        uint8_t after = codes[i + 1], before = codes[i - k];
        row[W] = 1 + vote(after, turn + (after & 3)) + vote(before, (turn ^ 4) + (~before & 3));
        int64_t *latest = &recent[hash_words(row, W) % RECENT];
        uint64_t *earlier = rows + *latest * (W + 1);
        if (earlier != row && same_words(earlier, row, W) && (earlier[W] & FIELD_MAX) < FIELD_MAX) earlier[W] += row[W];
        else *latest = used++;
    });
    return used;
}

/* Adds each row to the slot where its k-mer was found, if it was. */
void add_tallies(const uint64_t *rows, const int64_t *found, int64_t count, int k, uint64_t *slots) {
    int words = words_for(k);
    for (int64_t i = 0; i < count; i++) {
        if (i + 16 < count && found[i + 16] >= 0)
            __builtin_prefetch(slots + (found[i + 16] + 1) * (words + VALUE_WORDS) - 2);
        if (found[i] < 0) continue;
        uint64_t fields = rows[i * (words + 1) + words];
        uint32_t *sums = (uint32_t *)(slots + found[i] * (words + VALUE_WORDS) + words);
        sums[VOTES] = saturating_add(sums[VOTES], fields & FIELD_MAX);
        for (int way = 0; way < VOTES; way++)
            sums[way] = saturating_add(sums[way], fields >> FIELD_BITS * (1 + way) & FIELD_MAX);
    }
}
