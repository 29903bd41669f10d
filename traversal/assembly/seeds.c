/* Seeds, by which a read finds its contig, and the check that it really lies there.
 *
 * One canonical 21-mer in four is a seed, by its hash, so a read and a contig agree on which are.
 * A seed's place is one word: the number of its sequence in the high half; below that, its position, and in the
 * lowest bit whether the sequence has it as its reverse complement. */
#include "packed.h"

enum { SAMPLING_BITS = 2 };

typedef struct {
    uint64_t forward, reverse;
    int64_t run; /* bases since the last break */
} seed_scan;

/* Takes in one code, and says whether a seed ends there. */
INLINE bool reaches_seed(seed_scan *scan, unsigned code) {
    scan->run = code & CODE_BREAK ? 0 : scan->run + 1;
    push_last(&scan->forward, SEED_LENGTH, 1, code & BASE_BITS);
    push_first(&scan->reverse, SEED_LENGTH, 1, ~code & BASE_BITS);
    uint64_t hash = MIN(scan->forward, scan->reverse) * UINT64_C(0x9e3779b97f4a7c15);
    return (scan->run >= SEED_LENGTH) & (hash >> (64 - SAMPLING_BITS) == 1);
}

INLINE uint64_t place_of(const seed_scan *scan, int64_t sequence, int64_t last) {
    uint64_t position = last - (SEED_LENGTH - 1);
    return (uint64_t)sequence << 32 | position << 1 | (scan->reverse < scan->forward);
}

/* A row of seed and place for each seed. The contigs are numbered from `first`. There must be room for a row a
 * letter: each candidate is written, and kept by counting it, which saves a branch that no processor can predict. */
int64_t seeds_of_contigs(const uint8_t *letters, const int64_t *offsets, int64_t count, int64_t first,
                         uint64_t *rows) {
    int64_t found = 0;
    for (int64_t i = 0; i < count; i++) {
        seed_scan scan = {0};
        const int64_t start = offsets[i];
        const int64_t length = offsets[i + 1] - start;
        for (int64_t at = 0; at < length; at++) {
            bool is_seed = reaches_seed(&scan, base_of_letter(letters[start + at]));
            rows[2 * found] = MIN(scan.forward, scan.reverse);
            rows[2 * found + 1] = place_of(&scan, first + i, at);
            found += is_seed;
        }
    }
    return found;
}

/* The first `most` seeds of each of these reads, written as above. */
int64_t seeds_of_reads(const uint8_t *packed, const int64_t *offsets, const int32_t *lengths, const int64_t *reads,
                       int64_t count, int64_t most, uint64_t *seeds, uint64_t *places) {
    int64_t found = 0;
    for (int64_t i = 0; i < count; i++) {
        const int64_t read = reads[i];
        const uint8_t *codes = packed + offsets[read];
        const int64_t enough = found + most;
        seed_scan scan = {0};
        for (int64_t at = 0; at < lengths[read] && found < enough; at++) {
            bool is_seed = reaches_seed(&scan, code_at(codes, at));
            seeds[found] = MIN(scan.forward, scan.reverse);
            places[found] = place_of(&scan, read, at);
            found += is_seed;
        }
    }
    return found;
}

enum { GROUP = 8 }; /* bases that are compared at once */

/* Eight packed codes, as a byte each. */
INLINE uint64_t spread_codes(const uint8_t *packed) {
    uint32_t four_bytes;
    memcpy(&four_bytes, packed, sizeof four_bytes);
    uint64_t codes = four_bytes;
    codes = (codes | codes << 16) & UINT64_C(0x0000ffff0000ffff);
    codes = (codes | codes << 8) & UINT64_C(0x00ff00ff00ff00ff);
    return (codes | codes << 4) & CODE_BITS * EACH_BYTE;
}

/* Whether the read's bases from an even position `at` are the contig's. `first` is the letter under its base 0. */
INLINE bool group_matches(const uint8_t *read, int64_t at, const uint8_t *contig, int64_t first, bool flipped) {
    uint64_t letters = load64(contig + (flipped ? first - at - (GROUP - 1) : first + at));
    if (flipped) letters = __builtin_bswap64(letters);
    uint64_t bases = letters >> 1 ^ letters >> 2;
    if (flipped) bases = ~bases;
    return ((spread_codes(read + at / 2) ^ bases) & BASE_BITS * EACH_BYTE) == 0;
}

INLINE bool read_fits(const uint8_t *read, int64_t length, bool flipped, int64_t left, const uint8_t *contig,
                      int64_t contig_length) {
    const int64_t over_left = MAX(0, -left);
    const int64_t over_right = MAX(0, left + length - contig_length);
    const int64_t start = flipped ? over_right : over_left;
    const int64_t stop = length - (flipped ? over_left : over_right);
    const int64_t first = flipped ? left + length - 1 : left;
    int64_t cost = 0;
    for (int64_t at = start; at < stop;) {
        if (at % 2 == 0 && at + GROUP <= stop && group_matches(read, at, contig, first, flipped)) {
            at += GROUP;
            continue;
        }
        unsigned base = flipped ? 3 - base_of_letter(contig[first - at]) : base_of_letter(contig[first + at]);
        cost += mismatch_cost(code_at(read, at), base);
        at++;
    }
    return cost <= allowance(stop - start);
}

/* Whether each read agrees with its contig where they overlap, when laid on it from position `lefts[i]`. */
void check_fits(const uint8_t *packed, const int64_t *offsets, const int32_t *lengths, const int64_t *contigs,
                const int64_t *lefts, const bool *flipped, int64_t count, const uint8_t *letters,
                const int64_t *contig_offsets, bool *fits) {
    for (int64_t i = 0; i < count; i++) {
        const uint8_t *read = packed + offsets[i];
        const uint8_t *contig = letters + contig_offsets[contigs[i]];
        const int64_t contig_length = contig_offsets[contigs[i] + 1] - contig_offsets[contigs[i]];
        fits[i] = flipped[i] ? read_fits(read, lengths[i], true, lefts[i], contig, contig_length)
                             : read_fits(read, lengths[i], false, lefts[i], contig, contig_length);
    }
}
