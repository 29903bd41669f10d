/* Which reads share k-mers, from a bucket of numbered records, one cache-sized bin at a time.
 *
 * Records with the same bases are merged, and the first one's read stands for them all. Likewise the first
 * merged record with a k-mer stands for all that have it. So few pairs are enough to connect the same reads. */
#include "bins.h"

/* What follows the key in the row of a merged record, and in that of a k-mer. */
typedef struct {
    uint64_t count;
    int64_t read; /* the one that stands for them */
} holders;
enum { HOLDER_WORDS = sizeof(holders) / 8 };

/* What pair_bucket is asked for. */
typedef struct {
    uint64_t least, most; /* the counts with which a k-mer connects reads */
    int64_t *histogram;
    uint64_t histogram_size;
} request;

INLINE int64_t read_of(const uint8_t *record, unsigned k) {
    return load64(record + BITS_AT + bit_bytes(k, run_of(record))) & low_bits(8 * NUMBER_BYTES);
}

INLINE unsigned copies_of(const uint8_t *record, unsigned k) {
    if (LIKELY(!(record[HEADER_AT] & WEIGHTED))) return 1;
    return record[BITS_AT + bit_bytes(k, run_of(record)) + NUMBER_BYTES];
}

/* Adds to the holders of a key, and returns them. */
INLINE holders *add_holders(bin_table *table, const uint64_t *key, int words, holders more) {
    holders *sum = (holders *)(find_or_add(table, key, words) + words);
    sum->read = sum->count ? sum->read : more.read;
    sum->count += more.count;
    return sum;
}

/* Step 1. `places` gets the holders of each record. */
INLINE void merge_records(const counter *self, int k, const uint8_t **records, int64_t count, int base_words,
                          bin_table *merged, holders **places) {
    for (int64_t i = 0; i < count; i++) {
        __builtin_prefetch(records[i + RECORDS_AHEAD]);
        uint64_t bases[RECORD_WORDS];
        read_bases(self, records[i], run_of(records[i]), base_words, bases);
        holders own = {copies_of(records[i], k), read_of(records[i], k)};
        places[i] = add_holders(merged, bases, base_words, own);
    }
}

/* Step 2. `places` gets the holders of each k-mer of each merged record. */
INLINE void tally_records(const bin_table *merged, int k, int words, int base_words, bin_table *tallies,
                          holders **places) {
    for (size_t number = 1; number <= merged->used; number++) {
        const uint64_t *bases = row_at(merged, number);
        const holders own = *(const holders *)(bases + base_words);
        kmer_cursor cursor;
        first_kmer(&cursor, bases, k, words);
        for (size_t left = run_of_key(bases, base_words); left; left--) {
            uint64_t kmer[MAX_WORDS];
            smaller_strand(cursor.forward, cursor.reverse, words, kmer);
            *places++ = add_holders(tallies, kmer, words, own);
            next_kmer(&cursor, k, words);
        }
    }
}

/* Step 3: pairs each merged record's read with those that stand for its k-mers. Returns where the pairs end.
 * A merged record none of whose k-mers connects has its count cleared. */
INLINE int64_t *pair_merged(const bin_table *merged, int base_words, holders **places, request asked,
                            int64_t *pair) {
    for (size_t number = 1; number <= merged->used; number++) {
        uint64_t *bases = row_at(merged, number);
        holders *own = (holders *)(bases + base_words);
        const int64_t read = own->read;
        int64_t latest = read; /* neighbouring k-mers mostly give the same pair */
        bool connects = false;
        for (size_t left = run_of_key(bases, base_words); left; left--) {
            const holders *all = *places++;
            if (all->count < asked.least || all->count > asked.most) continue;
            connects = true;
            if (all->read == latest || all->read == read) continue;
            latest = all->read;
            pair[0] = read;
            pair[1] = latest;
            pair += 2;
        }
        if (!connects) own->count = 0;
    }
    return pair;
}

/* Step 4: pairs each record's read with the one that stands for it. Returns where the pairs end. */
INLINE int64_t *pair_records(const uint8_t **records, int64_t count, int k, holders **places, int64_t *pair) {
    for (int64_t i = 0; i < count; i++) {
        pair[0] = read_of(records[i], k);
        pair[1] = places[i]->read;
        bool is_needed = places[i]->count && pair[0] != pair[1];
        pair += is_needed ? 2 : 0; /* or else it is overwritten, which is cheaper than a branch */
    }
    return pair;
}

INLINE void book_counts(const bin_table *tallies, int words, request asked) {
    for (size_t number = 1; number <= tallies->used; number++) {
        const holders *all = (const holders *)(row_at(tallies, number) + words);
        asked.histogram[MIN(all->count, asked.histogram_size - 1)]++;
    }
}

/* Returns false if memory ran out. */
INLINE bool pair_bin(counter *self, const uint8_t **records, int64_t count, request asked, int words,
                     int base_words) {
    const int k = self->k;
    holders **record_places = reserve(&self->places, sizeof *record_places * count * (1 + MAX_RUN));
    if (!record_places) return false;
    holders **kmer_places = record_places + count;

    bin_table merged;
    if (!open_table(&merged, self, &self->merged, base_words + HOLDER_WORDS, count, count)) return false;
    merge_records(self, k, records, count, base_words, &merged, record_places);

    int64_t kmers = kmers_in(&merged, base_words);
    bin_table tallies;
    if (!open_table(&tallies, self, &self->tallies, words + HOLDER_WORDS, kmers, kmers)) return false;
    tally_records(&merged, k, words, base_words, &tallies, kmer_places);
    if (asked.histogram) book_counts(&tallies, words, asked);

    int64_t *pairs = reserve(&self->results, 2 * sizeof *pairs * (self->result_count + kmers + count));
    if (!pairs) return false;
    int64_t *end = pairs + 2 * self->result_count;
    end = pair_merged(&merged, base_words, kmer_places, asked, end);
    end = pair_records(records, count, k, record_places, end);
    self->result_count = (end - pairs) / 2;
    return true;
}

static bool pair_bin_portable(counter *self, const uint8_t **records, int64_t count, const request *asked) {
    WITH_RECORD_WORDS(self->k, return pair_bin(self, records, count, *asked, W, R));
}

#ifdef HAVE_AVX2
AVX2 static bool pair_bin_avx2(counter *self, const uint8_t **records, int64_t count, const request *asked) {
    WITH_RECORD_WORDS(self->k, return pair_bin(self, records, count, *asked, W, R));
}
#else
#define pair_bin_avx2 pair_bin_portable
#endif

/* Pairs of reads that connect the same ones as the k-mers with a count from `least` to `most` do.
 * Adds to the histogram, unless it is NULL; its last entry gets the counts that do not fit.
 * Returns the number of pairs, for take_pairs, or -1 if memory ran out. */
int64_t pair_bucket(counter *self, const int64_t *chunks, const int64_t *sizes, int64_t chunk_count, uint64_t least,
                    uint64_t most, int64_t *histogram, int64_t histogram_size) {
    const request asked = {least, most, histogram, histogram_size};
    bin_list bins;
    if (!sort_bucket(self, chunks, sizes, chunk_count, &bins)) return -1;
    self->result_count = 0;
    for (int64_t bin = 0; bin < bins.count; bin++) {
        const uint8_t **records = bins.records + bins.starts[bin];
        int64_t count = bins.starts[bin + 1] - bins.starts[bin];
        bool paired = use_avx2 ? pair_bin_avx2(self, records, count, &asked)
                               : pair_bin_portable(self, records, count, &asked);
        if (!paired) return -1;
    }
    return self->result_count;
}

void take_pairs(const counter *self, int64_t *pairs) {
    if (self->result_count) memcpy(pairs, self->results.data, 2 * sizeof *pairs * self->result_count);
}
