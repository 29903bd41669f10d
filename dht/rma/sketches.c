/* HyperLogLog and a blocked Bloom filter. Both mix the hash again: the keys of one owner share its top bits. */
#include "kernels.h"

void sketch_add(uint8_t *registers, int precision, const uint64_t *rows, int key_words, int row_words,
                int64_t count) {
    WITH_WORDS(key_words, for (int64_t i = 0; i < count; i++) {
        uint64_t hash = mix64(hash_words(rows + i * row_words, W));
        uint8_t *entry = registers + (hash >> (64 - precision));
        uint8_t zeros = (uint8_t)__builtin_clzll(hash << precision | UINT64_C(1) << (precision - 1));
        *entry = MAX(*entry, zeros + 1);
    });
}

/* Sets four bits of one word for each hash, so a key costs one cache miss. `seen` says if all were set. */
void bloom_add(uint64_t *filter, int64_t filter_words, const uint64_t *hashes, int64_t count, bool *seen) {
    for (int64_t i = 0; i < count; i++) {
        if (i + 16 < count) __builtin_prefetch(filter + scale(mix64(hashes[i + 16]), filter_words));
        uint64_t hash = mix64(hashes[i]), bits = 0, *word = filter + scale(hash, filter_words);
        for (int j = 0; j < 4; j++) bits |= UINT64_C(1) << (hash >> 6 * j & 63);
        seen[i] = (*word & bits) == bits;
        *word |= bits;
    }
}
