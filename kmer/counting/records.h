/* The super-k-mer record: n consecutive k-mers that share a minimizer, on the strand that sorts first.
 *
 *   byte 0   the bucket, on the wire only: the owner drops it when it files the record
 *   byte 1   the bin inside the bucket
 *   byte 2   n, plus WEIGHTED or NUMBERED
 *   bits     k + n + 1 bases of two bits, the first lowest: the k-mers, and one flanking base each side
 *   bits     2n verdicts, set where a base may not vote: the base before each k-mer, then the one after
 *
 * A weighted record stands for many copies, combined by the sender. After the bits it has one byte for the
 * number of copies, and for each verdict a byte that says in how many of them it was set.
 * A numbered record has, after the bits, the number of its read. */
#pragma once
#include "../kmers.h"
#include "kernels.h"

enum { MAX_RUN = 27, RUN_MASK = 63, NUMBERED = 64, WEIGHTED = 128 };
enum { NUMBER_BYTES = 6, MAX_COPIES = 255, MISS_WORDS = 8, RECORD_WORDS = 9, RUN_SHIFT = 59 };

INLINE unsigned base_bits(unsigned k, unsigned n) { return 2 * (k + n + 1); }
INLINE unsigned bit_bytes(unsigned k, unsigned n) { return (2 * k + 9 + 4 * n) / 8; }

/* The size of a filed record, from its byte 2. */
INLINE unsigned filed_size(unsigned k, unsigned header) {
    if (__builtin_expect_with_probability(header < NUMBERED, 1, 0.999)) return 2 + bit_bytes(k, header);
    if (header < WEIGHTED) return 2 + bit_bytes(k, header - NUMBERED) + NUMBER_BYTES;
    return 3 + bit_bytes(k, header - WEIGHTED) + 2 * (header - WEIGHTED);
}

/* How many words the bases of the longest record take, with five bits to spare. */
INLINE int record_words(int k) { return MIN(MAX((base_bits(k, MAX_RUN) + 5 + 63) / 64, 2), RECORD_WORDS); }

/* The mask for word `i` of a string of `bits` bits. */
INLINE uint64_t word_mask(int bits, int i) {
    int left = MAX(bits - 64 * i, 0);
    return low_bits(left & 63) | -(uint64_t)(left >= 64);
}

/* At least 57 bits from any bit position. */
INLINE uint64_t load_bits(const void *bytes, uint64_t bit) {
    return load64((const uint8_t *)bytes + bit / 8) >> bit % 8;
}

/* Adds each verdict to a byte counter of its own, eight at a time: that of verdict v is byte MISS_BYTE[v]. */
INLINE void add_misses(uint64_t *misses, uint64_t verdicts) {
    typedef uint64_t four_words __attribute__((vector_size(32), aligned(8), may_alias));
    const uint64_t each_byte = UINT64_C(0x0101010101010101);
    four_words shifted = verdicts >> (four_words){0, 1, 2, 3}, *counters = (four_words *)misses;
    counters[0] += shifted & each_byte;
    counters[1] += shifted >> 4 & each_byte;
}

#define EIGHT_PLACES(i) i, i + 8, i + 16, i + 24, i + 32, i + 40, i + 48, i + 56
static const uint8_t MISS_BYTE[56] = {EIGHT_PLACES(0), EIGHT_PLACES(1), EIGHT_PLACES(2), EIGHT_PLACES(3),
                                      EIGHT_PLACES(4), EIGHT_PLACES(5), EIGHT_PLACES(6)};

/* Runs a statement with constants for the words of a k-mer, `W`, and of a record's bases, `R`. */
#define WITH_RECORD_WORDS(k, ...)                                                                   \
    do {                                                                                            \
        if ((k) <= 32) { const int W = 1, R = 2; (void)W; __VA_ARGS__; }                            \
        else if ((k) <= 64) { const int W = 2, R = 3; (void)W; __VA_ARGS__; }                       \
        else { const int W = words_for(k), R = record_words(k); (void)W; __VA_ARGS__; }             \
    } while (0)
