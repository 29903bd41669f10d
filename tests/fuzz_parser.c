/* For libFuzzer (`make fuzz`): any bytes go through the parser, the scan and the counter.
 *
 * The first byte picks k, and the second how much text the parser gets at a time. Whole or in pieces, with
 * vector instructions or without, the codes must be the same, and the counter must find every k-mer. */
#include "../kmer/counting/kernels.h"
#include "../kmer/kmers.h"
#include "../kmer/reads/kernels.h"
#include "../kmer/tables/kernels.h"

#include <assert.h>
#include <stdlib.h>

/* Returns the number of codes, or -1 for an error. Buffers are exactly as large as the parser may assume. */
static int64_t parse(const uint8_t *data, int64_t size, int64_t step, bool whole_records, uint8_t *codes) {
    read_parser parser = {.voting_quality = '5', .whole_records = whole_records, .record_limit = INT64_MAX};
    int64_t parsed = 0, count = 0;
    for (int64_t given = MIN(step, size);; given = MIN(given + step, size)) {
        int64_t length = given - parsed, records = parser.records;
        uint8_t *text = calloc(length + TEXT_PADDING, 1), *out = calloc(length + TEXT_PADDING, 1);
        int64_t *spans = whole_records ? malloc(48 * (length / 2 + 2)) : NULL;
        memcpy(text, data + parsed, length);
        parsed += parse_reads(&parser, text, length, given == size, out, spans);
        for (int64_t i = 0; spans && i < parser.records - records; i++)
            for (int j = 0; j < 6; j += 2) assert(spans[6 * i + j] <= spans[6 * i + j + 1] && spans[6 * i + j + 1] <= length);
        memcpy(codes + count, out, parser.code_count);
        count += parser.code_count;
        free(text), free(out), free(spans);
        if (parser.error || given == size) return parser.error ? -1 : count;
    }
}

static void count_kmers(const uint8_t *codes, int64_t count, int k) {
    int m = MIN(11, k - k / 3), margin = MAX(0, (k - m + 1 - 26) / 2);
    scanner *scan = scanner_new((minimizer_scheme){k, m, k - m + 1 - 2 * margin, margin}, 1);
    static uint8_t frame[1 << 20], filed[1 << 20];
    int64_t cursor = (int64_t)frame, limit = cursor + sizeof frame - 256, size = 0, expected = 0, histogram[2] = {0};
    assert(scan_codes(scan, codes, count, &cursor, &limit) < 0 && scan_finish(scan, &cursor, &limit) < 0);
    int64_t cursors[BUCKETS], limits[BUCKETS], chunk = (int64_t)filed;
    for (int64_t at = 0, end = cursor - (int64_t)frame; at < end; size = cursors[frame[at]] - chunk) {
        for (int i = 0; i < BUCKETS; i++) cursors[i] = chunk + size, limits[i] = 0;
        limits[frame[at]] = chunk + sizeof filed - 256; /* all buckets go into one chunk */
        int bucket = frame[at];
        at += file_records(frame + at, end - at, k, cursors, limits);
        for (int i = 0; i < BUCKETS; i++) cursors[i] = cursors[bucket];
    }
    for (int64_t i = 0, run = 0; i < count; i++) expected += (run = codes[i] & CODE_BREAK ? 0 : run + 1) >= k;
    counter *tally = counter_new(k);
    int64_t solid = count_bucket(tally, &chunk, &size, 1, 1, histogram, 2);
    uint64_t *kmers = malloc(8 * words_for(k) * solid + 1);
    uint32_t *counts = malloc(4 * solid + 1), *votes = malloc(4 * VOTES * solid + 1);
    take_counts(tally, kmers, counts, votes);
    assert(scanned_kmers(scan) == expected);
    for (int64_t i = 0; i < solid; i++) expected -= counts[i];
    assert(!expected);
    free(kmers), free(counts), free(votes), counter_free(tally), scanner_free(scan);
}

static void parse_as_lines(const uint8_t *data, int64_t size, int k, bool has_counts) {
    line_parser parser = {.k = k, .has_counts = has_counts, .columns = 2, .kmer_column = 0, .value_column = 1};
    parser.is_gap[' '] = parser.is_gap['\t'] = parser.is_gap['\r'] = true;
    int64_t room = (size + 1) / (k + 3) + 1;
    uint8_t *text = malloc(size + 1);
    uint64_t *kmers = malloc(8 * words_for(k) * room);
    uint32_t *values = malloc(4 * room);
    memcpy(text, data, size);
    text[size] = '\n';
    parse_lines(&parser, text, size + 1, kmers, values);
    free(text);
    free(kmers);
    free(values);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t total) {
    if (total < 3) return 0;
    int64_t size = total - 2, k = 3 + data[0] % 253;
    uint8_t *whole = malloc(size + 2), *pieces = malloc(size + 2);
    whole[0] = CODE_END;
    choose_instructions(true);
    int64_t count = parse(data + 2, size, size, true, whole + 1);
    choose_instructions(false);
    assert(count == parse(data + 2, size, 8 + data[1], false, pieces));
    assert(count < 0 || !memcmp(whole + 1, pieces, count));
    choose_instructions(data[1] & 1);
    if (count >= 0) count_kmers(whole, count + 1, (int)k);
    parse_as_lines(data + 2, size, (int)k, false);
    parse_as_lines(data + 2, size, (int)k, true);
    free(whole), free(pieces);
    return 0;
}
