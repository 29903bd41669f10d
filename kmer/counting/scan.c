/* Cuts a stream of codes into super-k-mer records, appended to their owners' aggregation buffers.
 *
 * The stream is taken a slice at a time, small enough to stay in cache. A slice is packed, on both strands;
 * every m-mer is hashed; a sliding minimum gives each k-mer's minimizer; and a bit marks each change of it.
 * Those passes are vectorised. What is left is one short, branch-free step for each record.
 *
 * Only k-mers with a code on both sides are taken, so consecutive streams overlap by k + 1 codes. */
#include "../minimizers.h"
#include "records.h"

#include <stdlib.h>

enum { SLICE = 2048, PADDED = SLICE + 128, CACHED_REPEATS = 4096 };

/* A record from a tandem repeat, and the copies of it that have not been sent. */
typedef struct {
    uint64_t bases[RECORD_WORDS], misses[MISS_WORDS];
    uint32_t minimizer;
    uint8_t n, copies;
} repeat;

struct scanner {
    minimizer_scheme scheme;
    int32_t ranks;
    int64_t kmers;
    int64_t stretches;
    int64_t slice_start; /* in the stream */
    int size, padded;    /* of the slice; size is 0 when none is prepared */
    int next;            /* the first k-mer of the slice that is not yet in a record */
    const uint8_t *stream;
    bool numbered;
    int64_t read, passed; /* if `numbered`: the number of the read at position `passed` of the stream */
    /* The slice and then its reverse complement, as one sequence of 2 * padded positions. */
    uint64_t bases[2 * PADDED / 32 + 16], silent[2 * PADDED / 64 + 2];
    uint64_t breaks[PADDED / 64 + 1];
    uint8_t changes[PADDED / 8 + 8]; /* bit i: k-mers i and i + 1 differ in their minimizers */
    _Alignas(32) uint32_t hashes[PADDED], minimizers[PADDED];
    repeat repeats[CACHED_REPEATS];
};

INLINE uint64_t reverse_bits(uint64_t word) {
    word = reverse_bases(word);
    return (word & UINT64_C(0x5555555555555555)) << 1 | (word >> 1 & UINT64_C(0x5555555555555555));
}

/* The three steps below come in a portable and an AVX2 form. */

INLINE void pack_64(const uint8_t *codes, uint64_t *bases, uint64_t *breaks, uint64_t *low) {
    const uint64_t each_byte = UINT64_C(0x0101010101010101), gather = UINT64_C(0x0102040810204080);
    bases[0] = bases[1] = *breaks = *low = 0;
    for (int i = 0; i < 8; i++) {
        uint64_t eight = load64(codes + 8 * i), packed = eight & 3 * each_byte;
        packed = (packed | packed >> 6) & UINT64_C(0x000f000f000f000f);
        packed = (packed | packed >> 12) & UINT64_C(0x000000ff000000ff);
        bases[i / 4] |= ((packed | packed >> 24) & 0xffff) << 16 * (i % 4);
        *breaks |= (eight / CODE_BREAK & each_byte) * gather >> 56 << 8 * i;
        *low |= (eight / CODE_LOW_QUALITY & each_byte) * gather >> 56 << 8 * i;
    }
}

INLINE void hash_mmers(scanner *self) {
    int m = self->scheme.m, mirror = 2 * self->padded - m;
    for (int i = 0; i < self->size; i++)
        self->hashes[i] = hash_mmer(load_bits(self->bases, 2 * i) & low_bits(2 * m),
                                    load_bits(self->bases, 2 * (mirror - i)) & low_bits(2 * m));
}

INLINE uint8_t changes_8(const uint32_t *minimizers) {
    unsigned bits = 0;
    for (int i = 0; i < 8; i++) bits |= (unsigned)(minimizers[i] != minimizers[i + 1]) << i;
    return (uint8_t)bits;
}

#ifdef HAVE_AVX2
AVX2 INLINE void pack_64_avx2(const uint8_t *codes, uint64_t *bases, uint64_t *breaks, uint64_t *low) {
    *breaks = *low = 0;
    for (int half = 0; half < 2; half++) {
        __m256i values = _mm256_loadu_si256((const void *)(codes + 32 * half));
        *breaks |= (uint64_t)(uint32_t)_mm256_movemask_epi8(_mm256_slli_epi16(values, 5)) << 32 * half;
        *low |= (uint64_t)(uint32_t)_mm256_movemask_epi8(_mm256_slli_epi16(values, 4)) << 32 * half;
        __m256i pairs = _mm256_maddubs_epi16(_mm256_and_si256(values, _mm256_set1_epi8(3)), _mm256_set1_epi16(0x0401));
        __m256i fours = _mm256_madd_epi16(pairs, _mm256_set1_epi32(0x00100001));
        __m256i bytes = _mm256_shuffle_epi8(fours, _mm256_set1_epi32(0x0c080400));
        bases[half] = (uint64_t)_mm_cvtsi128_si64(
            _mm_unpacklo_epi32(_mm256_castsi256_si128(bytes), _mm256_extracti128_si256(bytes, 1)));
    }
}

/* The m-mers at eight base offsets into one word. With m at most 13, each lies within four bytes. */
AVX2 INLINE __m256i eight_mmers(const uint8_t *bytes, __m256i offsets, __m256i mask) {
    __m256i first = _mm256_mullo_epi32(_mm256_srli_epi32(offsets, 2), _mm256_set1_epi32(0x01010101));
    __m256i words = _mm256_shuffle_epi8(_mm256_set1_epi64x((long long)load64(bytes)),
                                        _mm256_add_epi32(first, _mm256_set1_epi32(0x03020100)));
    __m256i shifts = _mm256_slli_epi32(_mm256_and_si256(offsets, _mm256_set1_epi32(3)), 1);
    return _mm256_and_si256(_mm256_srlv_epi32(words, shifts), mask);
}

AVX2 INLINE void hash_mmers_avx2(scanner *self) {
    int m = self->scheme.m, mirror = 2 * self->padded - m - 7, size = self->size;
    const uint8_t *bytes = (const uint8_t *)self->bases;
    __m256i up = _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7), mask = _mm256_set1_epi32((int)low_bits(2 * m));
    __m256i down = _mm256_sub_epi32(_mm256_set1_epi32(mirror % 4 + 7), up);
    for (int64_t i = 0; 8 * i < size; i++) {
        __m256i least = _mm256_min_epu32(eight_mmers(bytes + 2 * i, up, mask),
                                         eight_mmers(bytes + mirror / 4 - 2 * i, down, mask));
        __m256i salted = _mm256_xor_si256(least, _mm256_set1_epi32((int)SALT));
        __m256i hashes = _mm256_mullo_epi32(salted, _mm256_set1_epi32((int)MULTIPLIER));
        _mm256_storeu_si256((void *)(self->hashes + 8 * i), hashes);
    }
}

AVX2 INLINE uint8_t changes_8_avx2(const uint32_t *minimizers) {
    __m256i same = _mm256_cmpeq_epi32(_mm256_loadu_si256((const void *)minimizers),
                                      _mm256_loadu_si256((const void *)(minimizers + 1)));
    return (uint8_t)~_mm256_movemask_ps(_mm256_castsi256_ps(same));
}
#endif

/* From the minima of `span` hashes to those of up to three times as many. Returns the new span. */
INLINE int widen(const uint32_t *restrict from, uint32_t *restrict to, int count, int span, int window) {
    int wider = MIN(3 * span, window);
    const uint32_t *middle = from + MIN(span, wider - span), *last = from + wider - span;
    for (int i = 0; i < count; i++) to[i] = MIN(MIN(from[i], middle[i]), last[i]);
    return wider;
}

#define DEFINE_PREPARE(name, pack, hash, changes_of)                                                \
    static void name(scanner *self, const uint8_t *codes) {                                         \
        int size = self->size, words = self->padded / 64, window = self->scheme.window;             \
        uint8_t tail[128];                                                                          \
        memset(tail, CODE_END, sizeof tail);                                                        \
        memcpy(tail, codes + size / 64 * 64, size % 64);                                            \
        for (int i = 0; i < words; i++) {                                                           \
            uint64_t bases[2], breaks, low;                                                         \
            pack(i < size / 64 ? codes + 64 * i : tail + 64 * (i - size / 64), bases, &breaks, &low); \
            self->breaks[i] = breaks;                                                               \
            self->silent[i] = breaks | low;                                                         \
            self->silent[2 * words - 1 - i] = reverse_bits(breaks | low);                           \
            for (int j = 0; j < 2; j++) {                                                           \
                self->bases[2 * i + j] = bases[j];                                                  \
                self->bases[4 * words - 1 - 2 * i - j] = ~reverse_bases(bases[j]);                  \
            }                                                                                       \
        }                                                                                           \
        hash(self);                                                                                 \
        int count = (size - self->scheme.k + window + 7) & -8;                                                \
        int span = widen(self->hashes + self->scheme.margin, self->minimizers, count, 1, window);   \
        span = widen(self->minimizers, self->hashes, count, span, window);                          \
        widen(self->hashes, self->minimizers, count, span, window);                                 \
        for (int i = 0; 8 * i < size; i++) self->changes[i] = changes_of(self->minimizers + 8 * i); \
    }

DEFINE_PREPARE(prepare, pack_64, hash_mmers, changes_8)
#ifdef HAVE_AVX2
AVX2 DEFINE_PREPARE(prepare_avx2, pack_64_avx2, hash_mmers_avx2, changes_8_avx2)
#endif

typedef struct {
    int64_t *cursors;
    const int64_t *limits;
    int32_t ranks, full; /* `full` is the owner whose buffer had no room */
} buffers;

/* Appends a record's header and bits. Returns where they end, or NULL if the buffer has no room. */
INLINE uint8_t *append(buffers *out, int k, int words, uint32_t minimizer, unsigned header, const uint64_t *bases,
                       uint64_t verdicts) {
    uint64_t place = spread(minimizer);
    int32_t owner = (int32_t)scale(place, out->ranks);
    int64_t start = out->cursors[owner], stop = start + 1 + filed_size(k, header);
    if (UNLIKELY(stop > out->limits[owner])) return out->full = owner, NULL;
    out->cursors[owner] = stop;
    uint8_t *record = (uint8_t *)start;
    store64(record, (place & 0xffff) | header << 16);
    for (int i = 0; i < words; i++) store64(record + 3 + 8 * i, bases[i]);
    size_t n = header & RUN_MASK, bits = base_bits(k, n);
    store64(record + 3 + bits / 8, (record[3 + bits / 8] & low_bits(bits % 8)) | verdicts << bits % 8);
    return record + 3 + bit_bytes(k, n);
}

static bool send_copies(repeat *entry, int k, buffers *out) {
    if (!entry->copies) return true;
    uint8_t *rest = append(out, k, record_words(k), entry->minimizer, entry->n | WEIGHTED, entry->bases, 0);
    if (!rest) return false;
    rest[0] = entry->copies;
    for (int v = 0; v < 2 * entry->n; v++) rest[1 + v] = ((const uint8_t *)entry->misses)[MISS_BYTE[v]];
    entry->copies = 0;
    memset(entry->misses, 0, sizeof entry->misses);
    return true;
}

/* All copies of a tandem repeat share one minimizer, and would swamp its owner. The first is sent as it is,
 * and the following ones are combined here. Returns false if a buffer has no room. */
static bool send_repeat(scanner *self, buffers *out, uint32_t minimizer, int n, const uint64_t *unmasked,
                        uint64_t verdicts) {
    int k = self->scheme.k, words = record_words(k);
    uint64_t bases[RECORD_WORDS];
    for (int i = 0; i < words; i++) bases[i] = unmasked[i] & word_mask(base_bits(k, n), i);
    repeat *entry = &self->repeats[(hash_words(bases, words) + n) % CACHED_REPEATS];
    bool known = entry->n == n && same_words(entry->bases, bases, words);
    if ((!known || entry->copies == MAX_COPIES) && !send_copies(entry, k, out)) return false;
    if (known) {
        entry->copies++;
        add_misses(entry->misses, verdicts);
        return true;
    }
    if (!append(out, k, words, minimizer, n, bases, verdicts)) return false;
    copy_words(entry->bases, bases, words);
    entry->n = (uint8_t)n, entry->minimizer = minimizer;
    return true;
}

/* The first position at or after `from` whose break bit equals `wanted`, or else `limit`. */
INLINE int seek_break(const uint64_t *breaks, int from, bool wanted, int limit) {
    for (; from < limit; from += 56) {
        uint64_t bits = (load_bits(breaks, from) ^ (wanted ? 0 : UINT64_MAX)) & low_bits(56);
        if (bits) return MIN(from + __builtin_ctzll(bits), limit);
    }
    return limit;
}

INLINE void pass_reads(scanner *self, int64_t position) {
    int64_t ends = 0;
    for (int64_t i = self->passed; i < position; i++) ends += self->stream[i] == CODE_END;
    self->read += ends, self->passed = position;
}

/* Emits the records of the prepared slice from k-mer `next` on. Returns false if a buffer has no room. */
INLINE bool emit(scanner *self, buffers *out, int words, bool numbered) {
    const int k = self->scheme.k, last = self->size - 1, mirror = 2 * self->padded;
    const uint8_t *packed = (const uint8_t *)self->bases;
    const uint64_t compared = low_bits(MIN(base_bits(k, 1), 56)); /* the bases that choose a record's strand */
    buffers own = *out;                                           /* a copy stays in registers */
    for (int at = self->next; at < last;) {
        at = seek_break(self->breaks, at, false, last);
        int first = at, stretch_end = seek_break(self->breaks, at, true, last), stop = stretch_end - k + 1;
        bool in_repeat = false;
        if (numbered && at < stop) pass_reads(self, self->slice_start + at);
        for (int n; at < stop; at += n) {
            int run = __builtin_ctzll(load_bits(self->changes, at) | UINT64_C(1) << MAX_RUN) + 1;
            n = MIN(MIN(run, MAX_RUN), stop - at);
            unsigned ahead = at - 1, behind = mirror - (at + k + n);
            bool flip = (load_bits(packed, 2 * behind) & compared) < (load_bits(packed, 2 * ahead) & compared);
            unsigned from = ahead ^ ((ahead ^ behind) & -(unsigned)flip), shift = 2 * (from % 4);
            uint64_t bases[RECORD_WORDS];
            for (int i = 0; i < words; i++) {
                const uint8_t *word = packed + from / 4 + 8 * i;
                bases[i] = load64(word) >> shift | (uint64_t)word[8] << 1 << (63 - shift);
            }
            uint64_t verdicts = (load_bits(self->silent, from) & low_bits(n)) |
                                (load_bits(self->silent, from + k + 1) & low_bits(n)) << n;
            bool goes_on = MIN(run, stop - at) > MAX_RUN, sent;
            if (numbered) {
                uint8_t *rest = append(out, k, words, self->minimizers[at], (n & RUN_MASK) | NUMBERED, bases, 0);
                if ((sent = rest)) store64(rest, self->read);
            } else if (UNLIKELY(goes_on | in_repeat)) {
                uint64_t copy[RECORD_WORDS];
                copy_words(copy, bases, words);
                sent = send_repeat(self, out, self->minimizers[at], n, copy, verdicts);
            } else {
                sent = append(&own, k, words, self->minimizers[at], n & RUN_MASK, bases, verdicts);
                if (UNLIKELY(!sent)) out->full = own.full;
            }
            if (UNLIKELY(!sent)) return self->kmers += at - first, self->next = at, false;
            in_repeat = goes_on;
        }
        self->kmers += at - first;
        if (at > first) self->stretches += self->breaks[stretch_end / 64] >> stretch_end % 64 & 1;
        at = stretch_end;
    }
    return true;
}

#define DEFINE_EMIT(name, numbered)                                                                 \
    static bool name(scanner *self, buffers *out) {                                                 \
        WITH_RECORD_WORDS(self->scheme.k, return emit(self, out, R, numbered));                     \
    }
DEFINE_EMIT(emit_numbered, true)
DEFINE_EMIT(emit_portable, false)
#ifdef HAVE_AVX2
AVX2 DEFINE_EMIT(emit_avx2, false)
#else
#define prepare_avx2 prepare
#define emit_avx2 emit_portable
#endif

scanner *scanner_new(minimizer_scheme scheme, int32_t ranks) {
    scanner *self = aligned_alloc(_Alignof(scanner), sizeof *self);
    if (self) memset(self, 0, sizeof *self), self->scheme = scheme, self->ranks = ranks;
    return self;
}

void scanner_free(scanner *self) { free(self); }

int64_t scanned_kmers(const scanner *self) { return self->kmers; }

int64_t scanned_stretches(const scanner *self) { return self->stretches; }

/* Has the records of the next stream numbered. It must be a CODE_END and then whole reads, from this one on. */
void number_reads(scanner *self, int64_t first) { self->numbered = true, self->read = first - 1, self->passed = 0; }

/* Returns -1 when the stream is done. Otherwise it returns an owner whose buffer must be emptied before
 * the call is repeated with the same stream. */
int32_t scan_codes(scanner *self, const uint8_t *codes, int64_t count, int64_t *cursors, const int64_t *limits) {
    buffers out = {cursors, limits, self->ranks, -1};
    self->stream = codes;
    for (int overlap = self->scheme.k + 1; count - self->slice_start > overlap; self->size = 0) {
        if (!self->size) {
            self->size = (int)MIN(count - self->slice_start, SLICE);
            self->padded = self->size / 64 * 64 + 128;
            self->next = 1;
            (use_avx2 ? prepare_avx2 : prepare)(self, codes + self->slice_start);
        }
        if (!(self->numbered ? emit_numbered : use_avx2 ? emit_avx2 : emit_portable)(self, &out)) return out.full;
        self->slice_start += self->size - overlap;
    }
    self->slice_start = 0;
    return -1;
}

/* Sends the combined repeats. Returns as scan_codes does. */
int32_t scan_finish(scanner *self, int64_t *cursors, const int64_t *limits) {
    buffers out = {cursors, limits, self->ranks, -1};
    for (int i = 0; i < CACHED_REPEATS && send_copies(&self->repeats[i], self->scheme.k, &out); i++) {}
    return out.full;
}
