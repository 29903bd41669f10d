/* Counts the k-mers of a bucket, one cache-sized bin at a time.
 *
 * In a bin, records with the same bases are merged first, as in GGCAT: at 50x most of them are copies. The
 * copies differ in their quality verdicts, so a merged record counts, for each verdict, the copies that may
 * not vote there. Its k-mers then enter the bin's table once, with their weights. */
#include "bins.h"

/* A merged record is a row of words: its bases with n in their top bits, its copies, and its misses.
 * A tally is a row of words too: the k-mer, its votes, and its count. */
typedef struct {
    uint64_t copies, misses[MISS_WORDS];
} weights;
typedef struct {
    uint32_t votes[VOTES], count, padding;
} tally;
enum { WEIGHT_WORDS = sizeof(weights) / 8, TALLY_WORDS = sizeof(tally) / 8 };

/* Merges a bin's records. Returns the number of merged ones, or -1. */
INLINE int64_t merge_records(counter *self, const uint8_t **records, int64_t count, int words) {
    const size_t k = self->k, stride = words + WEIGHT_WORDS;
    int shift;
    uint32_t *index = empty_index(self, count, &shift);
    uint64_t *merged = reserve(&self->merged, 8 * stride * (2 * count + 2));
    if (!index || !merged) return -1;
    size_t used = 0;
    for (int64_t i = 0; i < count; i++) {
        const uint8_t *record = records[i];
        __builtin_prefetch(records[i + 8]);
        unsigned header = record[1], n = header & RUN_MASK;
        uint64_t bases[RECORD_WORDS];
        read_bases(self, record, n, words, bases);
        uint64_t *row = find_or_add(index, shift, merged, stride, &used, bases, words);
        weights *weight = (weights *)(row + words);
        if (UNLIKELY(header & WEIGHTED || weight->copies == MAX_COPIES)) { /* a row apart, outside the index */
            uint64_t *apart = merged + ++used * stride;
            copy_words(apart, row, stride);
            *weight = (weights){0};
            if (header & WEIGHTED) {
                const uint8_t *rest = record + 2 + bit_bytes(k, n);
                weight->copies = rest[0];
                for (unsigned v = 0; v < 2 * n; v++) ((uint8_t *)weight->misses)[MISS_BYTE[v]] = rest[1 + v];
                continue;
            }
        }
        weight->copies++;
        add_misses(weight->misses, load_bits(record + 2, base_bits(k, n))); /* bits past the verdicts are unread */
    }
    return used;
}

INLINE uint32_t add_counts(uint32_t a, uint32_t b, bool may_overflow) {
    return may_overflow ? saturating_add(a, b) : a + b;
}

/* Adds the k-mers of the merged records to the bin's table. Returns how many are distinct, or -1. */
INLINE int64_t tally_kmers(counter *self, int64_t merged_count, int words, int base_words, bool may_overflow) {
    const int k = self->k;
    const size_t stride = words + TALLY_WORDS, record_stride = base_words + WEIGHT_WORDS;
    const uint64_t *bases = self->merged.data;
    int64_t kmers = 0;
    for (int64_t r = 1; r <= merged_count; r++) kmers += bases[r * record_stride + base_words - 1] >> RUN_SHIFT;
    int shift;
    uint32_t *index = empty_index(self, kmers, &shift);
    uint64_t *tallies = reserve(&self->tallies, 8 * stride * (kmers + 2));
    if (!index || !tallies) return -1;
    size_t distinct = 0;
    for (int64_t r = 0; r < merged_count; r++) {
        bases += record_stride;
        const weights *weight = (const weights *)(bases + base_words);
        const uint8_t *misses = (const uint8_t *)weight->misses;
        const size_t n = bases[base_words - 1] >> RUN_SHIFT;
        const uint32_t copies = (uint32_t)weight->copies;
        uint64_t forward[MAX_WORDS], reverse[MAX_WORDS];
        first_kmer(bases, k, words, forward, reverse);
        uint64_t before = ~bases[0], after = load_bits(bases, 2 * (k + 1));
        for (const uint8_t *place = MISS_BYTE; place < MISS_BYTE + n; place++, before >>= 2, after >>= 2) {
            uint64_t kmer[MAX_WORDS];
            size_t turn = 4 * smaller_strand(forward, reverse, words, kmer);
            tally *sum = (tally *)(find_or_add(index, shift, tallies, stride, &distinct, kmer, words) + words);
            uint32_t *onward = &sum->votes[turn + (after & 3)], *back = &sum->votes[(turn ^ 4) + (before & 3)];
            sum->count = add_counts(sum->count, copies, may_overflow);
            *onward = add_counts(*onward, copies - misses[place[n]], may_overflow);
            *back = add_counts(*back, copies - misses[place[0]], may_overflow);
            push_last(forward, k, words, after & 3);
            push_first(reverse, k, words, ~after & 3);
        }
    }
    return distinct;
}

/* Counts one bin, and keeps its solid k-mers in the order first seen, which is mostly the genome's. */
INLINE bool count_bin(counter *self, const uint8_t **records, int64_t count, uint32_t min_count,
                      int64_t *histogram, int64_t histogram_size, int words, int base_words) {
    const int stride = words + TALLY_WORDS;
    int64_t merged = merge_records(self, records, count, base_words);
    if (merged < 0) return false;
    int64_t distinct = merged < UINT32_MAX / (MAX_RUN * MAX_COPIES)
                           ? tally_kmers(self, merged, words, base_words, false)
                           : tally_kmers(self, merged, words, base_words, true);
    if (distinct < 0 || !reserve(&self->results, 8 * (size_t)stride * (self->result_count + distinct))) return false;
    const uint64_t *row = self->tallies.data;
    uint64_t *solid = self->results.data;
    int64_t kept = self->result_count, singles = 0;
    for (int64_t i = 0; i < distinct; i++) {
        row += stride;
        uint32_t seen = ((const tally *)(row + words))->count;
        if (seen == 1) singles++;
        else if (seen < histogram_size) histogram[seen]++;
        if (seen >= min_count) copy_words(solid + kept++ * stride, row, stride);
    }
    histogram[1] += singles;
    self->result_count = kept;
    return true;
}

#define DEFINE_COUNT_BIN(name)                                                                      \
    static bool name(counter *self, const uint8_t **records, int64_t count, uint32_t min_count,     \
                     int64_t *histogram, int64_t size) {                                            \
        WITH_RECORD_WORDS(self->k, return count_bin(self, records, count, min_count, histogram, size, W, R)); \
    }
DEFINE_COUNT_BIN(count_bin_portable)
#ifdef HAVE_AVX2
AVX2 DEFINE_COUNT_BIN(count_bin_avx2)
#else
#define count_bin_avx2 count_bin_portable
#endif

/* Counts the records in a bucket's chunks, given by address, and adds those that fit to the histogram.
 * Returns the number of solid k-mers, for take_counts, or -1 if memory ran out. */
int64_t count_bucket(counter *self, const int64_t *chunks, const int64_t *sizes, int64_t chunk_count,
                     uint32_t min_count, int64_t *histogram, int64_t histogram_size) {
    const uint8_t **records;
    int64_t starts[BINS + 1], bins = sort_bucket(self, chunks, sizes, chunk_count, &records, starts);
    self->result_count = 0;
    for (int64_t bin = 0; bin < bins; bin++)
        if (!(use_avx2 ? count_bin_avx2 : count_bin_portable)(self, records + starts[bin], starts[bin + 1] - starts[bin],
                                                              min_count, histogram, histogram_size))
            return -1;
    return bins < 0 ? -1 : self->result_count;
}

void take_counts(const counter *self, uint64_t *kmers, uint32_t *counts, uint32_t *votes) {
    WITH_WORDS(words_for(self->k), for (int64_t i = 0; i < self->result_count; i++) {
        const uint64_t *row = (const uint64_t *)self->results.data + i * (W + TALLY_WORDS);
        const tally *sum = (const tally *)(row + W);
        uint32_t *out = votes + i * VOTES;
        copy_words(kmers + i * W, row, W);
        counts[i] = sum->count;
        memcpy(out, sum->votes, sizeof sum->votes);
        if (self->k % 2) continue;
        uint64_t reverse[MAX_WORDS];
        reverse_complement(row, self->k, W, reverse);
        if (UNLIKELY(same_words(row, reverse, W))) /* its two strands are one, and so are its two sides */
            for (int base = 0; base < 4; base++) out[base] = out[base + 4] = saturating_add(out[base], out[base + 4]);
    });
}
