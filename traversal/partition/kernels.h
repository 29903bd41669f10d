/* The kernels of this folder that Python calls. cffi reads this file too, without its # lines. */
#pragma once
#include "../../dht/local/common.h"

/* forest.c */
void unite(int64_t *parents, const uint64_t *keys, const int64_t *pairs, int64_t count);
int64_t list_stars(int64_t *parents, const uint64_t *keys, int64_t slots, uint64_t *pairs);

/* names.c */
void read_names(const uint8_t *text, const int64_t *offsets, int64_t count, uint64_t *words, uint64_t *stems,
                uint8_t *marked);
