/* What the kernels that work through a bucket bin by bin have in common: scratch memory and a small table. */
#pragma once
#include "records.h"

enum { BINS = 256 };

typedef struct {
    void *data;
    size_t bytes;
} scratch;

struct counter {
    int k;
    scratch found, sorted, index, merged, tallies, places, results;
    int64_t result_count;
    uint64_t masks[MAX_RUN + 1][RECORD_WORDS]; /* of the bases of a record, by its n */
};

/* bins.c */
void *reserve(scratch *space, size_t bytes);
uint32_t *empty_index(counter *self, int64_t entries, int *shift);
int64_t sort_bucket(counter *self, const int64_t *chunks, const int64_t *sizes, int64_t chunk_count,
                    const uint8_t ***records, int64_t *starts);

INLINE uint64_t quick_hash(const uint64_t *key, int words) {
    uint64_t hash = 0;
    for (int i = 0; i < words; i++) hash = ((hash << 23 | hash >> 41) ^ key[i]) * UINT64_C(0x9e3779b97f4a7c15);
    return hash;
}

/* The row with this key, or else a new one, of zeros, after the `used` rows. Rows count from 1. */
INLINE uint64_t *find_or_add(uint32_t *index, int shift, uint64_t *rows, size_t stride, size_t *used,
                             const uint64_t *key, int words) {
    for (uint64_t slot = quick_hash(key, words) >> shift;; slot = (slot + 1) & UINT64_MAX >> shift) {
        uint64_t *row = rows + index[slot] * stride;
        if (!index[slot]) {
            row = rows + (index[slot] = (uint32_t)++*used) * stride;
            copy_words(row, key, words);
            memset(row + words, 0, 8 * (stride - words));
            return row;
        }
        if (LIKELY(same_words(row, key, words))) return row;
    }
}

/* A filed record's bases as a key, with n in its top bits. */
INLINE void read_bases(const counter *self, const uint8_t *record, unsigned n, int words, uint64_t *bases) {
    for (int j = 0; j < words; j++) bases[j] = load64(record + 2 + 8 * j) & self->masks[n][j];
    bases[words - 1] |= (uint64_t)n << RUN_SHIFT;
}

/* Bases stored first-lowest, complemented, are the reverse complement stored last-lowest. */
INLINE void first_kmer(const uint64_t *bases, int k, int words, uint64_t *forward, uint64_t *reverse) {
    for (int j = 0; j < words; j++)
        reverse[words - 1 - j] = ~(bases[j] >> 2 | bases[j + 1] << 62) & word_mask(2 * k, j);
    reverse_complement(reverse, k, words, forward);
}
