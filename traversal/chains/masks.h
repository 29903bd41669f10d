/* Masks, and the letters at a fragment's ends. kernels.h gives the layout. */
#pragma once
#include "../../kmer/kmers.h"
#include "kernels.h"

INLINE uint8_t swap_sides(unsigned mask) { return (uint8_t)(mask >> 4 | mask << 4); }

/* The base of a side with exactly one way out, or else -1. */
INLINE int only_base(unsigned ways) { return ways && !(ways & (ways - 1)) ? __builtin_ctz(ways) : -1; }
