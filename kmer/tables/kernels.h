/* The kernels of this folder that Python calls. cffi reads this file too, without its # lines. */
#pragma once
#include "../kernels.h"

/* ufx.c */
enum { UFX_SYNTAX = -1, UFX_LENGTH = -2 };
int64_t parse_ufx(const uint8_t *text, int64_t size, int k, uint64_t *kmers, uint8_t *sides, int64_t *stopped);
