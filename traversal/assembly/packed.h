/* Reading packed sequences, and comparing them with contigs. kernels.h gives the layout. */
#pragma once
#include "../../kmer/kmers.h"
#include "kernels.h"

enum { BASE_BITS = 3, CODE_BITS = 15 }; /* as masks */

INLINE unsigned code_at(const uint8_t *packed, int64_t at) { return packed[at >> 1] >> 4 * (at & 1) & CODE_BITS; }

/* The code at a position of a sequence, or of its reverse complement. */
INLINE unsigned strand_code_at(const uint8_t *packed, int64_t length, bool flipped, int64_t at) {
    return flipped ? code_at(packed, length - 1 - at) ^ BASE_BITS : code_at(packed, at);
}

/* A read fits where its mismatches cost no more than it is allowed: about four good bases in 150. */
enum { GOOD_MISMATCH = 8, POOR_MISMATCH = 1, BASES_PER_ALLOWANCE = 6 };

INLINE int mismatch_cost(unsigned code, unsigned base) {
    if (LIKELY((code & BASE_BITS) == base)) return 0;
    return code & (CODE_BREAK | CODE_LOW_QUALITY) ? POOR_MISMATCH : GOOD_MISMATCH;
}

INLINE int64_t allowance(int64_t overlap) { return GOOD_MISMATCH + overlap / BASES_PER_ALLOWANCE; }
