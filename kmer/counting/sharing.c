/* Which reads share k-mers, from a bucket of numbered records, one cache-sized bin at a time.
 *
 * Records with the same bases are merged, and the first one's read stands for them all. Likewise the first
 * merged record with a k-mer stands for all that have it. So few pairs are enough to connect the same reads. */
#include "bins.h"

/* What follows the key in the row of a merged record, and in that of a k-mer. */
typedef struct {
    uint64_t count;
    int64_t read;
} holders;
enum { HOLDER_WORDS = sizeof(holders) / 8 };

INLINE int64_t read_of(const uint8_t *record, unsigned k) {
    return load64(record + 2 + bit_bytes(k, record[1] & RUN_MASK)) & low_bits(8 * NUMBER_BYTES);
}

INLINE void add_holders(uint64_t *values, holders more) {
    holders *sum = (holders *)values;
    *sum = (holders){sum->count + more.count, sum->count ? sum->read : more.read};
}

INLINE bool pair_bin(counter *self, const uint8_t **records, int64_t count, uint64_t least, uint64_t most, int words,
                     int base_words) {
    const int k = self->k;
    const size_t stride = words + HOLDER_WORDS, record_stride = base_words + HOLDER_WORDS;
    int shift;
    uint32_t *index = empty_index(self, count, &shift);
    uint64_t *merged = reserve(&self->merged, 8 * record_stride * (count + 2));
    const uint64_t **places = reserve(&self->places, sizeof *places * count * (1 + MAX_RUN));
    if (!index || !merged || !places) return false;
    size_t used = 0, distinct = 0, kmers = 0;
    for (int64_t i = 0; i < count; i++) { /* `places` has each record's row, and then each merged k-mer's */
        __builtin_prefetch(records[i + 8]);
        uint64_t bases[RECORD_WORDS];
        read_bases(self, records[i], records[i][1] & RUN_MASK, base_words, bases);
        uint64_t *row = find_or_add(index, shift, merged, record_stride, &used, bases, base_words) + base_words;
        add_holders(row, (holders){1, read_of(records[i], k)});
        places[i] = row;
    }
    for (size_t r = 1; r <= used; r++) kmers += merged[r * record_stride + base_words - 1] >> RUN_SHIFT;

    index = empty_index(self, kmers, &shift);
    uint64_t *tallies = reserve(&self->tallies, 8 * stride * (kmers + 2));
    int64_t *pairs = reserve(&self->results, 2 * sizeof *pairs * (self->result_count + kmers + count));
    if (!index || !tallies || !pairs) return false;
    const uint64_t **place = places + count;
    for (size_t r = 1; r <= used; r++) {
        const uint64_t *bases = merged + r * record_stride;
        uint64_t forward[MAX_WORDS], reverse[MAX_WORDS], kmer[MAX_WORDS], after = load_bits(bases, 2 * (k + 1));
        first_kmer(bases, k, words, forward, reverse);
        for (size_t left = bases[base_words - 1] >> RUN_SHIFT; left; left--, after >>= 2) {
            smaller_strand(forward, reverse, words, kmer);
            uint64_t *row = find_or_add(index, shift, tallies, stride, &distinct, kmer, words) + words;
            add_holders(row, *(const holders *)(bases + base_words));
            *place++ = row;
            push_last(forward, k, words, after & 3);
            push_first(reverse, k, words, ~after & 3);
        }
    }

    int64_t *pair = pairs + 2 * self->result_count;
    place = places + count;
    for (size_t r = 1; r <= used; r++) { /* from here on, a merged record's count says whether it connects */
        uint64_t *bases = merged + r * record_stride;
        holders *own = (holders *)(bases + base_words);
        int64_t latest = own->read;
        own->count = 0;
        for (size_t left = bases[base_words - 1] >> RUN_SHIFT; left; left--) {
            const holders *all = (const holders *)*place++;
            if (all->count < least || all->count > most) continue;
            own->count = 1;
            if (all->read == latest || all->read == own->read) continue;
            *pair++ = own->read, *pair++ = latest = all->read;
        }
    }
    for (int64_t i = 0; i < count; i++) {
        const holders *all = (const holders *)places[i];
        pair[0] = read_of(records[i], k), pair[1] = all->read;
        pair += 2 * (all->count && pair[0] != pair[1]);
    }
    self->result_count = (pair - pairs) / 2;
    return true;
}

/* Pairs of reads that connect the same ones as the k-mers with a count from `least` to `most` do.
 * Returns the number of pairs, for take_pairs, or -1 if memory ran out. */
int64_t pair_bucket(counter *self, const int64_t *chunks, const int64_t *sizes, int64_t chunk_count, uint64_t least,
                    uint64_t most) {
    const uint8_t **records;
    int64_t starts[BINS + 1], bins = sort_bucket(self, chunks, sizes, chunk_count, &records, starts);
    self->result_count = 0;
    for (int64_t bin = 0; bin < bins; bin++) {
        int64_t count = starts[bin + 1] - starts[bin];
        WITH_RECORD_WORDS(self->k, if (!pair_bin(self, records + starts[bin], count, least, most, W, R)) return -1);
    }
    return bins < 0 ? -1 : self->result_count;
}

void take_pairs(const counter *self, int64_t *pairs) {
    if (self->result_count) memcpy(pairs, self->results.data, 2 * sizeof *pairs * self->result_count);
}
