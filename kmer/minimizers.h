/* How m-mers are ordered, and where the least one sends its k-mer. */
#pragma once
#include "kmers.h"

static const uint32_t SALT = 0x2d1b54a3;       /* keeps poly-A from being least */
static const uint32_t MULTIPLIER = 0x9e3779b1; /* odd, so that different m-mers have different hashes */

INLINE uint32_t hash_mmer(uint32_t forward, uint32_t reverse) { return (MIN(forward, reverse) ^ SALT) * MULTIPLIER; }

/* Least hashes are all small, so they are mixed again: the top bits pick the owner, the low ones the bin. */
INLINE uint64_t spread(uint32_t minimizer) {
    uint64_t product = minimizer * UINT64_C(0xbf58476d1ce4e5b9);
    return product ^ product >> 29;
}
