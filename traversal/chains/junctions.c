/* What k-mers have in common with their neighbours: k - 1 bases. */
#include "../backends/choose.h"
#include "masks.h"

/* The last k - 1 bases of a k-mer, and their reverse complement. */
INLINE void both_suffixes(const uint64_t *outward, const uint64_t *inward, int k, int words, uint64_t *suffix,
                          uint64_t *reverse) {
    copy_words(suffix, outward, words);
    suffix[0] &= low_bits(first_word_bits(k, words) - 2);
    copy_words(reverse, inward, words);
    push_first(reverse, k, words, 0);
}

/* A junction is a canonical (k-1)-mer, and its mask has the bases that extend it to a k-mer of the graph.
 * Writes a row of junction and mask for both sides of each k-mer; neighbours in the array share theirs.
 * places[2 * i + side] is twice that row's number, plus 1 if the k-mer reads out along the junction's
 * reverse complement. Returns the number of rows. */
int64_t list_junctions(const uint64_t *kmers, int64_t count, int k, uint64_t *rows, int32_t *places) {
    int64_t used = 0;
    int64_t earlier[2] = {0, 0}; /* the rows of the k-mer before */
    WITH_WORDS(words_for(k), for (int64_t i = 0; i < count; i++) {
        uint64_t strands[2][MAX_WORDS];
        copy_words(strands[1], kmers + i * W, W);
        reverse_complement(strands[1], k, W, strands[0]);
        for (int side = 0; side < 2; side++) { /* with no branch: which row is shared cannot be predicted */
            uint64_t suffix[MAX_WORDS], reverse[MAX_WORDS], key[MAX_WORDS];
            both_suffixes(strands[side], strands[!side], k, W, suffix, reverse);
            bool flipped = smaller_strand(suffix, reverse, W, key);
            unsigned for_base_a = 0x10 >> 4 * flipped;    /* the junction's side that leads back into the k-mer, */
            for_base_a |= same_words(suffix, reverse, W); /* which for a palindrome is both */
            copy_words(rows + used * (W + 1), key, W);
            rows[used * (W + 1) + W] = 0;
            int64_t place = used;
            for (int j = 0; j < 2; j++)
                place = choose(same_words(rows + earlier[j] * (W + 1), key, W), earlier[j], place);
            rows[place * (W + 1) + W] |= for_base_a << last_base(strands[!side], W);
            places[2 * i + side] = (int32_t)(2 * place + flipped);
            used += place == used; /* keep the new row, unless an earlier one served */
        }
        earlier[0] = places[2 * i] >> 1;
        earlier[1] = places[2 * i + 1] >> 1;
    });
    return used;
}

/* Gives each row the union of the masks of its junction. `index` is zeros, a power of two and more than the
 * rows; an entry is 1 + a row. Above its mask, a row's last word is given the first row with its junction. */
void match_junctions(uint64_t *rows, int64_t count, int k, uint32_t *index, int64_t index_size, uint8_t *met) {
    WITH_WORDS(words_for(k), {
        const size_t row_words = W + 1;
        for (int64_t i = 0; i < count; i++) {
            uint64_t *row = rows + i * row_words;
            uint64_t slot = hash_words(row, W) & (index_size - 1);
            while (UNLIKELY(index[slot]) && !same_words(rows + (index[slot] - 1) * row_words, row, W))
                slot = (slot + 1) & (index_size - 1);
            if (!index[slot]) index[slot] = (uint32_t)i + 1;
            uint64_t first = index[slot] - 1;
            rows[first * row_words + W] |= row[W];
            row[W] |= first << 8;
        }
        for (int64_t i = 0; i < count; i++) {
            uint64_t first = rows[i * row_words + W] >> 8;
            met[i] = (uint8_t)rows[first * row_words + W];
        }
    });
}

/* The bases that lead on from a k-mer's side, given its entry of `places`. */
INLINE unsigned ways_through(const uint8_t *met, int32_t place) {
    unsigned flipped = place & 1;
    return met[place >> 1] >> 4 * flipped & RIGHT_WAYS;
}

/* Each k-mer's mask, from those of its two junctions. */
void masks_of_junctions(const uint8_t *met, const int32_t *places, int64_t count, uint8_t *masks) {
    for (int64_t i = 0; i < count; i++)
        masks[i] = (uint8_t)(ways_through(met, places[2 * i]) << 4 | ways_through(met, places[2 * i + 1]));
}

/* A (k+1)-mer that is its own reverse complement votes twice where it occurs once. Takes such an edge out of
 * the masks unless it occurs `least` times. */
void drop_half_edges(const uint64_t *kmers, const uint32_t *votes, int64_t count, int k, uint32_t least,
                     uint8_t *masks) {
    WITH_WORDS(words_for(k), for (int64_t i = 0; i < count; i++) {
        uint64_t strands[2][MAX_WORDS], suffix[MAX_WORDS], reverse[MAX_WORDS];
        copy_words(strands[0], kmers + i * W, W);
        reverse_complement(strands[0], k, W, strands[1]);
        for (int strand = 0; strand < 2; strand++) {
            both_suffixes(strands[strand], strands[!strand], k, W, suffix, reverse);
            unsigned way = 4 * strand + last_base(strands[!strand], W); /* the base that mirrors the first */
            if (same_words(suffix, reverse, W) && votes[i * VOTES + way] / 2 < least) masks[i] &= ~(1 << way);
        }
    });
}
