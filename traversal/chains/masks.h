/* Masks, and the letters at a fragment's ends. kernels.h gives the layout. */
#pragma once
#include "../../kmer/kmers.h"
#include "kernels.h"

enum { RIGHT_WAYS = 0x0f, LEFT_WAYS = 0xf0 };

INLINE uint8_t swap_sides(unsigned mask) { return (uint8_t)(mask >> 4 | mask << 4); }

/* The bases that follow the right end (side 1) or the left end (side 0), in the low four bits. */
INLINE unsigned ways_of(unsigned mask, int side) { return side ? mask & RIGHT_WAYS : mask >> 4; }

/* The base of a side with exactly one way out, or else -1. */
INLINE int only_base(unsigned ways) { return ways && !(ways & (ways - 1)) ? __builtin_ctz(ways) : -1; }

INLINE unsigned last_base(const uint64_t *kmer, int words) { return kmer[words - 1] & 3; }
