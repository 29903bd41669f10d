/* The super-k-mer record: n consecutive k-mers that share a minimizer, on the strand that sorts first.
 *
 *   byte 0   the bucket, on the wire only: the owner drops it when it files the record
 *   byte 1   the bin inside the bucket
 *   byte 2   n, plus WEIGHTED
 *   bits     k + n + 1 bases of two bits, the first lowest: the k-mers, and one flanking base each side
 *   bits     2n verdicts, set where a base may not vote: the base before each k-mer, then the one after
 *
 * A weighted record stands for many copies, combined by the sender. After the bits it has one byte for the
 * number of copies, and for each verdict a byte that says in how many of them it was set. */
#pragma once
#include "kmers.h"

enum { MAX_RUN = 27, WEIGHTED = 128, MAX_COPIES = 255, MISS_WORDS = 7, RECORD_WORDS = 10 };

INLINE int base_bits(int k, int n) { return 2 * (k + n + 1); }
INLINE int bit_bytes(int k, int n) { return (base_bits(k, n) + 2 * n + 7) / 8; }

/* The size of a filed record, from its byte 2. */
INLINE int filed_size(int k, unsigned header) {
    int n = header & (WEIGHTED - 1), size = 2 + bit_bytes(k, n);
    return UNLIKELY(header & WEIGHTED) ? size + 1 + 2 * n : size;
}

/* How many words the bases of the longest record take. */
INLINE int record_words(int k) { return MIN(MAX((base_bits(k, MAX_RUN) + 63) / 64, 2), RECORD_WORDS); }

/* The mask for word `i` of a string of `bits` bits. */
INLINE uint64_t word_mask(int bits, int i) {
    int left = MAX(bits - 64 * i, 0);
    return low_bits(left & 63) | -(uint64_t)(left >= 64);
}

/* At least 57 bits from any bit position. */
INLINE uint64_t load_bits(const void *bytes, uint64_t bit) { return load64((const uint8_t *)bytes + bit / 8) >> bit % 8; }

#define SPREAD_2(x) (x), (x) + 1, (x) + 0x100, (x) + 0x101
#define SPREAD_4(x) SPREAD_2(x), SPREAD_2((x) + 0x10000), SPREAD_2((x) + 0x1000000), SPREAD_2((x) + 0x1010000)
#define SPREAD_6(x) SPREAD_4(x), SPREAD_4((x) + 0x100000000), SPREAD_4((x) + 0x10000000000), SPREAD_4((x) + 0x10100000000)
static const uint64_t BITS_AS_BYTES[256] = {SPREAD_6(UINT64_C(0)), SPREAD_6(UINT64_C(0x1000000000000)),
                                            SPREAD_6(UINT64_C(0x100000000000000)), SPREAD_6(UINT64_C(0x101000000000000))};

/* Adds each verdict to its own byte counter, eight at a time. */
INLINE void add_misses(uint64_t *misses, uint64_t verdicts) {
    for (int i = 0; i < MISS_WORDS; i++) misses[i] += BITS_AS_BYTES[verdicts >> 8 * i & 255];
}

/* Runs a statement with constants for the words of a k-mer, `W`, and of a record's bases, `R`. */
#define WITH_RECORD_WORDS(k, ...)                                                                   \
    do {                                                                                            \
        if ((k) <= 32) { const int W = 1, R = 2; (void)W; __VA_ARGS__; }                            \
        else if ((k) <= 64) { const int W = 2, R = 3; (void)W; __VA_ARGS__; }                       \
        else { const int W = words_for(k), R = record_words(k); (void)W; __VA_ARGS__; }             \
    } while (0)
