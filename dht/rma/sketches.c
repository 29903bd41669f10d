/* HyperLogLog and a blocked Bloom filter. Both mix the hash again: the keys of one owner share its top bits. */
#include "kernels.h"

enum {
    BITS_PER_KEY = 4, /* that a key sets in its word of a Bloom filter */
    PLACE_BITS = 6,   /* of the hash, to choose one of a word's 64 bits */
    LOOK_AHEAD = 16,  /* keys; enough for a word to arrive from memory */
};

/* The hash's top `precision` bits choose a register, which keeps the longest run of zeros seen after them, plus 1. */
void sketch_add(uint8_t *registers, int precision, const uint64_t *rows, int key_words, int row_words,
                int64_t count) {
    WITH_WORDS(key_words, for (int64_t i = 0; i < count; i++) {
        uint64_t hash = mix64(hash_words(rows + i * row_words, W));
        uint8_t *entry = registers + (hash >> (64 - precision));
        uint64_t stop = UINT64_C(1) << (precision - 1); /* ends the run where the hash ends */
        uint8_t zeros = (uint8_t)__builtin_clzll(hash << precision | stop);
        *entry = MAX(*entry, zeros + 1);
    });
}

/* Sets bits of one word for each hash, so a key costs one cache miss. `seen` says if all were set. */
void bloom_add(uint64_t *filter, int64_t filter_words, const uint64_t *hashes, int64_t count, bool *seen) {
    for (int64_t i = 0; i < count; i++) {
        if (i + LOOK_AHEAD < count) __builtin_prefetch(filter + scale(mix64(hashes[i + LOOK_AHEAD]), filter_words));
        uint64_t hash = mix64(hashes[i]);
        uint64_t *word = filter + scale(hash, filter_words);
        uint64_t bits = 0;
        for (int j = 0; j < BITS_PER_KEY; j++) {
            int place = (hash >> (PLACE_BITS * j)) % 64;
            bits |= UINT64_C(1) << place;
        }
        seen[i] = (*word & bits) == bits;
        *word |= bits;
    }
}
