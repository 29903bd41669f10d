/* The kernels of this folder that Python calls. cffi reads this file too, without its # lines. */
#pragma once
#include "../kernels.h"

/* lines.c */
enum { MOST_COLUMNS = 3 };
enum { LINE_OK, LINE_BAD_KMER, LINE_OTHER_K, LINE_COLUMNS, LINE_BAD_COUNT, LINE_UNCLEAR_COUNT, LINE_BAD_SIDES };
typedef struct {
    /* The layout, as in layouts.py. A newline is never a gap. */
    int k;
    bool has_counts;
    bool is_gap[256];
    int columns, kmer_column, value_column;
    /* What is wrong, and where its line starts. */
    int error;
    int64_t error_at;
} line_parser;
int64_t parse_lines(line_parser *parser, const uint8_t *text, int64_t size, uint64_t *kmers, uint32_t *values);
