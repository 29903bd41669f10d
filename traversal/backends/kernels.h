/* The kernels of this folder that Python calls. cffi reads this file too, without its # lines. */
#pragma once
#include "../../dht/local/common.h"

/* lists.c */
void rank_chains(const int64_t *links, const int64_t *weights, int64_t count, int64_t *labels,
                 int64_t *offsets, bool *flipped, bool *cyclic);

/* runs.c */
void run_extremes(const int64_t *rows, int words, int64_t count, int shift, int64_t *least, int64_t *greatest);
