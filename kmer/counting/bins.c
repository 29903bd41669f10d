/* Files super-k-mer records by bucket as they arrive, and later sorts a bucket into cache-sized bins. */
#include "bins.h"

#include <stdlib.h>

enum { RECORDS_PER_BIN = 100 };

/* Appends each record of a frame to its bucket's chunk. Returns the offset of the first record whose
 * chunk has no room, or `size`. Both sides have slack for the copy's last 32 bytes. */
int64_t file_records(const uint8_t *frame, int64_t size, int k, int64_t *cursors, const int64_t *limits) {
    int64_t at = 0;
    while (at < size) {
        unsigned bucket = frame[at];
        int length = filed_size(k, frame[at + 2]);
        int64_t cursor = cursors[bucket];
        if (UNLIKELY(cursor + length > limits[bucket])) break;
        __builtin_prefetch((const void *)(cursor + 96), 1);
        __builtin_prefetch(frame + at + 1024);
        memcpy((void *)cursor, frame + at + 1, 32);
        for (int i = 32; UNLIKELY(i < length); i += 32) memcpy((void *)(cursor + i), frame + at + 1 + i, 32);
        cursors[bucket] = cursor + length;
        at += 1 + length;
    }
    return at;
}

counter *counter_new(int k) {
    counter *self = calloc(1, sizeof *self);
    if (!self) return NULL;
    self->k = k;
    for (int n = 0; n <= MAX_RUN; n++)
        for (int i = 0; i < RECORD_WORDS; i++) self->masks[n][i] = word_mask(base_bits(k, n), i);
    return self;
}

void counter_free(counter *self) {
    scratch *all[] = {&self->found,   &self->sorted, &self->index,  &self->merged,
                      &self->tallies, &self->places, &self->results};
    for (size_t i = 0; i < sizeof all / sizeof *all; i++) free(all[i]->data);
    free(self);
}

/* Memory that grows and is kept from bin to bin. NULL if there is none. */
void *reserve(scratch *space, size_t bytes) {
    if (bytes <= space->bytes && space->data) return space->data;
    void *grown = realloc(space->data, bytes + bytes / 2 + 64);
    if (grown) space->data = grown, space->bytes = bytes + bytes / 2 + 64;
    return grown;
}

/* An empty open-addressed index for `entries` row numbers. It is sparse, so that a probe seldom repeats. */
uint32_t *empty_index(counter *self, int64_t entries, int *shift) {
    *shift = __builtin_clzll((uint64_t)entries * 4 + 16);
    if (entries >= INT32_MAX) return NULL;
    size_t bytes = sizeof(uint32_t) << (64 - *shift);
    return reserve(&self->index, bytes) ? memset(self->index.data, 0, bytes) : NULL;
}

/* Lists the records in a bucket's chunks, given by address, bin by bin. Small bins are taken together.
 * Returns the number of bins, each from starts[i] to starts[i + 1], or -1 if memory ran out. */
int64_t sort_bucket(counter *self, const int64_t *chunks, const int64_t *sizes, int64_t chunk_count,
                    const uint8_t ***records, int64_t *starts) {
    int64_t bytes = 0, count = 0, bins = 0, cursors[BINS];
    memset(starts, 0, sizeof *starts * (BINS + 1));
    for (int64_t c = 0; c < chunk_count; c++) bytes += sizes[c];
    const uint8_t **found = reserve(&self->found, sizeof *found * (bytes / filed_size(self->k, 1)));
    if (!found) return -1;
    for (int64_t c = 0; c < chunk_count; c++) {
        const uint8_t *record = (const uint8_t *)chunks[c], *end = record + sizes[c];
        for (; record < end; record += filed_size(self->k, record[1])) {
            __builtin_prefetch(record + 1536);
            found[count++] = record;
            starts[record[0] + 1]++;
        }
    }
    const uint8_t **sorted = *records = reserve(&self->sorted, sizeof *sorted * (count + 8));
    if (!sorted) return -1;
    for (int bin = 0; bin < BINS; bin++) starts[bin + 1] += cursors[bin] = starts[bin];
    for (int64_t i = 0; i < count; i++) sorted[cursors[found[i][0]]++] = found[i];
    memset(sorted + count, 0, 8 * sizeof *sorted); /* read ahead, for prefetching only */
    for (int stop = 1; stop <= BINS; stop++)
        if (starts[stop] - starts[bins] >= RECORDS_PER_BIN || stop == BINS) starts[++bins] = starts[stop];
    return bins;
}
