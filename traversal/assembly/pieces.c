/* The k-mers of a later round. Contigs and reads are cut into pieces, and each bin of pieces is tallied.
 *
 * A piece is a run of k-mers with the same minimizer, and one more code on each side. Unlike the counter's
 * super-k-mers, it carries a depth, and it is as long as a large k allows. */
#include "packed.h"

enum {
    MINIMIZER_LENGTH = 21, /* long enough that most occur once, and odd so that none is a palindrome */
    RING = 256,            /* holds the hashes of the m-mers of any k-mer */
};

/* The least hash in a window of m-mers. */
typedef struct {
    uint64_t hash;
    uint64_t at; /* its latest position */
    bool is_tied;
} minimum;

INLINE void consider(minimum *least, uint64_t hash, uint64_t at) {
    if (LIKELY(hash > least->hash)) return;
    *least = (minimum){.hash = hash, .at = at, .is_tied = hash == least->hash};
}

INLINE minimum least_in_window(const uint64_t *ring, uint64_t last, int window) {
    const uint64_t first = last - window + 1;
    minimum least = {.hash = ring[first % RING], .at = first};
    for (uint64_t at = first + 1; at <= last; at++) consider(&least, ring[at % RING], at);
    return least;
}

/* The codes start and end with a break. Gives each piece's place among them, a hash of its minimizer, and
 * whether that occurs twice in it. Only then can one of its k-mers do so. */
int64_t cut_pieces(const uint8_t *codes, int64_t count, int k, int64_t *starts, int32_t *lengths, uint64_t *hashes,
                   bool *is_tied) {
    const int m = MIN((k - 1) | 1, MINIMIZER_LENGTH);
    const int window = k - m + 1;
    uint64_t ring[RING];
    uint64_t forward = 0;
    uint64_t reverse = 0;
    minimum least = {0};
    int64_t run = 0; /* bases since the last break */
    int64_t pieces = 0;
    for (int64_t at = 0; at < count; at++) {
        if (codes[at] & CODE_BREAK) {
            run = 0;
            continue;
        }
        run++;
        push_last(&forward, m, 1, codes[at]);
        push_first(&reverse, m, 1, 3 - codes[at]);
        const uint64_t hash = mix64(~MIN(forward, reverse)); /* inverted, or poly-A would always be the least */
        ring[(uint64_t)at % RING] = hash;
        if (run < k) continue;

        const uint64_t previous = least.hash;
        if (run == k || (int64_t)least.at <= at - window) least = least_in_window(ring, at, window);
        else consider(&least, hash, at);
        if (run > k && least.hash == previous) {
            lengths[pieces - 1]++;
            is_tied[pieces - 1] |= least.is_tied || (int64_t)least.at == at;
            continue;
        }
        starts[pieces] = at - k;
        lengths[pieces] = k + 2;
        hashes[pieces] = mix64(least.hash);
        is_tied[pieces] = least.is_tied;
        pieces++;
    }
    return pieces;
}

/* What follows a k-mer in its row. */
typedef struct {
    uint32_t votes[VOTES];
    uint32_t reads;
    uint32_t depth; /* of the deepest contig that has it, or 0 */
} piece_tally;

_Static_assert(sizeof(piece_tally) == 8 * PIECE_TALLY_WORDS, "Python sizes the rows");

/* Rows in the order first seen, and an index of 2 * capacity slots, each with a row's number from 1, or 0. */
typedef struct {
    uint64_t *rows;
    uint32_t *index;
    int64_t capacity;
    int64_t used;
} tally_table;

/* NULL if the table is full. */
INLINE piece_tally *tally_of(tally_table *table, const uint64_t *kmer, int words) {
    const int stride = words + PIECE_TALLY_WORDS;
    const uint64_t slot_mask = 2 * table->capacity - 1;
    uint64_t sum = 0;
    for (int i = 0; i < words; i++) sum = sum * UINT64_C(0x9e3779b97f4a7c15) + kmer[i];
    uint64_t slot = mix64(sum) & slot_mask;
    for (; table->index[slot]; slot = (slot + 1) & slot_mask) {
        uint64_t *row = table->rows + (int64_t)(table->index[slot] - 1) * stride;
        if (same_words(row, kmer, words)) return (piece_tally *)(row + words);
    }
    if (table->used == table->capacity) return NULL;
    uint64_t *row = table->rows + table->used * stride;
    table->used++;
    table->index[slot] = (uint32_t)table->used;
    copy_words(row, kmer, words);
    return memset(row + words, 0, sizeof(piece_tally));
}

/* `next` is the code after a k-mer on the strand whose first counter is `side`. */
INLINE void add_votes(piece_tally *tally, int side, unsigned next, uint32_t votes) {
    if (next & CODE_BREAK) return;
    uint32_t *counter = &tally->votes[side + (next & BASE_BITS)];
    *counter = saturating_add(*counter, votes);
}

/* A piece of a read has no depth. One of a contig makes its k-mers and edges solid by itself. */
INLINE bool tally_piece(tally_table *table, tally_rules rules, const uint8_t *piece, int64_t length, uint32_t depth,
                        int words) {
    const int k = rules.k;
    const uint32_t votes = depth ? rules.min_count : 1;
    uint64_t forward[MAX_WORDS] = {0};
    uint64_t reverse[MAX_WORDS] = {0};
    for (int64_t at = 1; at < length - 1; at++) {
        const unsigned base = code_at(piece, at) & BASE_BITS;
        push_last(forward, k, words, base);
        push_first(reverse, k, words, 3 - base);
        if (at < k) continue;
        uint64_t kmer[MAX_WORDS];
        const int onward = SIDE_VOTES * smaller_strand(forward, reverse, words, kmer);
        piece_tally *tally = tally_of(table, kmer, words);
        if (!tally) return false;
        if (depth) tally->depth = MAX(tally->depth, depth);
        else tally->reads = saturating_add(tally->reads, 1);
        const unsigned after = code_at(piece, at + 1);
        const unsigned before = code_at(piece, at - k) ^ BASE_BITS;
        add_votes(tally, onward, after, votes);
        add_votes(tally, onward ^ SIDE_VOTES, before, votes);
        if (k % 2 == 0 && same_words(forward, reverse, words)) { /* a palindrome's two sides are one */
            add_votes(tally, onward, before, votes);
            add_votes(tally, onward ^ SIDE_VOTES, after, votes);
        }
    }
    return true;
}

INLINE int64_t take_solid(const tally_table *table, tally_rules rules, int words, uint64_t *kmers, uint32_t *depths,
                          uint8_t *masks) {
    int64_t solid = 0;
    for (int64_t i = 0; i < table->used; i++) {
        const uint64_t *row = table->rows + i * (words + PIECE_TALLY_WORDS);
        const piece_tally *tally = (const piece_tally *)(row + words);
        if (!tally->depth && tally->reads < rules.min_count) continue;
        const uint64_t depth_of_reads = MIN((uint64_t)tally->reads * rules.read_depth, UINT32_MAX);
        unsigned mask = 0;
        for (int way = 0; way < VOTES; way++) mask |= (unsigned)(tally->votes[way] >= rules.min_count) << way;
        copy_words(kmers + solid * words, row, words);
        depths[solid] = (uint32_t)MAX(depth_of_reads, tally->depth);
        masks[solid] = (uint8_t)mask;
        solid++;
    }
    return solid;
}

/* Gives the solid k-mers of one bin, mostly in the order of the contigs. `index` must be zeros.
 * Returns their number, or -1 if the capacity is too small. */
int64_t tally_pieces(tally_rules rules, const uint8_t *packed, const int64_t *offsets, const int32_t *lengths,
                     const uint32_t *depths, int64_t count, uint32_t *index, uint64_t *rows, uint64_t *kmers,
                     uint32_t *kmer_depths, uint8_t *masks) {
    tally_table table = {.rows = rows, .index = index, .capacity = rules.capacity};
    WITH_WORDS(words_for(rules.k), {
        for (int64_t i = 0; i < count; i++)
            if (!tally_piece(&table, rules, packed + offsets[i], lengths[i], depths[i], W)) return -1;
        return take_solid(&table, rules, W, kmers, kmer_depths, masks);
    });
}
