/* The kernels of the kmer layer that Python calls. cffi reads this file too, without its # lines.
 *
 * A k-mer is ceil(k / 32) words, the most significant first, with two bits a base (A=0 C=1 G=2 T=3) and
 * the last base lowest. Numeric order is therefore alphabetical order. */
#pragma once
#include "../dht/common.h"

/* parse.c. Reads become one stream of codes, a byte each: the base in the low two bits, and these flags. */
enum { CODE_BREAK = 4, CODE_LOW_QUALITY = 8, CODE_END = 20 /* after each read; also a break */ };
enum { TEXT_PADDING = 64, HEADER_LIMIT = 1048576 };
enum { FORMAT_UNKNOWN, FORMAT_FASTA, FORMAT_FASTQ };
enum { PARSE_OK, NOT_READS, NO_HEADER, LONG_HEADER, BAD_HEADER, BAD_LETTER, NO_PLUS, BAD_QUALITY,
       QUALITY_LENGTH, CUT_SHORT };
typedef struct {
    int format;
    uint8_t voting_quality;     /* the least quality character that votes */
    bool whole_records;         /* never stop inside a FASTA record */
    int64_t record_limit;       /* stop when `records` reaches this */
    bool in_record, in_line;    /* FASTA: where the previous call stopped */
    uint8_t least_quality, greatest_quality;
    int64_t records, letters, lines; /* so far */
    int64_t code_count;         /* written by the last call */
    int error;
    int64_t error_at, expected, actual;
} read_parser;
int64_t parse_reads(read_parser *parser, const uint8_t *text, int64_t size, bool at_end, uint8_t *codes,
                    int64_t *spans);
void squeeze_spans(const uint8_t *text, const int64_t *starts, const int64_t *stops, int64_t count,
                   bool has_comments, uint8_t *data, int64_t *offsets);

/* scan.c */
typedef struct {
    int k, m;
    int window, margin; /* a k-mer's minimizer is the least of `window` m-mers, after its first `margin` */
} minimizer_scheme;
typedef struct scanner scanner;
scanner *scanner_new(minimizer_scheme scheme, int32_t ranks);
void scanner_free(scanner *self);
void number_reads(scanner *self, int64_t first);
int32_t scan_codes(scanner *self, const uint8_t *codes, int64_t count, int64_t *cursors, const int64_t *limits);
int32_t scan_finish(scanner *self, int64_t *cursors, const int64_t *limits);
int64_t scanned_kmers(const scanner *self);

/* minimizers.c */
void place_kmers(minimizer_scheme scheme, const uint64_t *kmers, int64_t count, int32_t ranks, int32_t *owners,
                 uint16_t *bins);

/* bins.c */
enum { BUCKETS = 256, LONGEST_RECORD = 160 };
int64_t file_records(const uint8_t *frame, int64_t size, int k, int64_t *cursors, const int64_t *limits);
typedef struct counter counter;
counter *counter_new(int k);
void counter_free(counter *self);

/* count.c */
int64_t count_bucket(counter *self, const int64_t *chunks, const int64_t *sizes, int64_t chunk_count,
                     uint32_t min_count, int64_t *histogram, int64_t histogram_size);
void take_counts(const counter *self, uint64_t *kmers, uint32_t *counts, uint32_t *votes);

/* sharing.c */
int64_t pair_bucket(counter *self, const int64_t *chunks, const int64_t *sizes, int64_t chunk_count, uint64_t least,
                    uint64_t most);
void take_pairs(const counter *self, int64_t *pairs);

/* kmers.c */
enum { STRAND_SAME, STRAND_FLIPPED, STRAND_PALINDROME };
int64_t kmers_of_codes(const uint8_t *codes, int64_t count, int k, uint64_t *kmers, int64_t *positions);
void kmers_of_text(const uint8_t *text, const int64_t *starts, int64_t count, int k, uint64_t *kmers);
void text_of_kmers(const uint64_t *kmers, int64_t count, int k, uint8_t *text);
void reverse_kmers(const uint64_t *kmers, int64_t count, int k, uint64_t *reversed);
void canonical_kmers(const uint64_t *kmers, int64_t count, int k, uint64_t *canonical, uint8_t *strands);
void extend_kmers(const uint64_t *kmers, const uint8_t *bases, int64_t count, int k, uint64_t *extended);
void masks_of_votes(const uint32_t *votes, int64_t count, uint32_t least, uint8_t *masks);

/* ufx.c */
enum { UFX_SYNTAX = -1, UFX_LENGTH = -2 };
int64_t parse_ufx(const uint8_t *text, int64_t size, int k, uint64_t *kmers, uint8_t *sides, int64_t *stopped);

/* tally.c */
int64_t tally_codes(const uint8_t *codes, int64_t count, int k, uint64_t *rows);
void add_tallies(const uint64_t *rows, const int64_t *found, int64_t count, int k, uint64_t *slots);
