/* What k-mers have in common with their neighbours: k - 1 bases. */
#include "masks.h"

/* The last k - 1 bases of a k-mer, and their reverse complement. */
INLINE void both_suffixes(const uint64_t *outward, const uint64_t *inward, int k, int words, uint64_t *suffix,
                          uint64_t *reverse) {
    copy_words(suffix, outward, words), copy_words(reverse, inward, words);
    suffix[0] &= low_bits(first_word_bits(k, words) - 2);
    push_first(reverse, k, words, 0);
}

/* A junction is a canonical (k-1)-mer, and its mask has the bases that extend it to a k-mer of the graph.
 * Writes a row of junction and mask for both sides of each k-mer; neighbours in the array share theirs.
 * places[2 * i + side] is twice that row's number, plus 1 if the k-mer reads out along the junction's
 * reverse complement. Returns the number of rows. */
int64_t list_junctions(const uint64_t *kmers, int64_t count, int k, uint64_t *rows, int32_t *places) {
    int64_t used = 0, earlier[2] = {0, 0};
    WITH_WORDS(words_for(k), for (int64_t i = 0; i < count; i++) {
        uint64_t strands[2][MAX_WORDS];
        copy_words(strands[1], kmers + i * W, W);
        reverse_complement(strands[1], k, W, strands[0]);
        for (int side = 0; side < 2; side++) { /* with no branch: which row is shared cannot be predicted */
            uint64_t suffix[MAX_WORDS], reverse[MAX_WORDS], key[MAX_WORDS];
            both_suffixes(strands[side], strands[!side], k, W, suffix, reverse);
            bool flipped = smaller_strand(suffix, reverse, W, key);
            unsigned ways = 0x10 >> 4 * flipped | same_words(suffix, reverse, W);
            copy_words(rows + used * (W + 1), key, W);
            rows[used * (W + 1) + W] = 0;
            int64_t place = used;
            for (int j = 0; j < 2; j++)
                place ^= (place ^ earlier[j]) & -(int64_t)same_words(rows + earlier[j] * (W + 1), key, W);
            rows[place * (W + 1) + W] |= ways << (strands[!side][W - 1] & 3);
            places[2 * i + side] = (int32_t)(2 * place + flipped);
            used += place == used;
        }
        earlier[0] = places[2 * i] >> 1, earlier[1] = places[2 * i + 1] >> 1;
    });
    return used;
}

/* Gives each row the union of the masks of its junction. `index` is zeros, a power of two and more than the
 * rows. A row's mask word is reused to hold, above the mask, the first row with its junction. */
void match_junctions(uint64_t *rows, int64_t count, int k, uint32_t *index, int64_t index_size, uint8_t *met) {
    WITH_WORDS(words_for(k), {
        for (int64_t i = 0; i < count; i++) {
            uint64_t *row = rows + i * (W + 1), slot = hash_words(row, W) & (index_size - 1);
            while (UNLIKELY(index[slot]) && !same_words(rows + (index[slot] - 1) * (size_t)(W + 1), row, W))
                slot = (slot + 1) & (index_size - 1);
            if (!index[slot]) index[slot] = (uint32_t)i + 1;
            rows[(index[slot] - 1) * (size_t)(W + 1) + W] |= row[W];
            row[W] |= (uint64_t)(index[slot] - 1) << 8;
        }
        for (int64_t i = 0; i < count; i++) met[i] = (uint8_t)rows[(rows[i * (W + 1) + W] >> 8) * (W + 1) + W];
    });
}

/* Each k-mer's mask, from those of its two junctions. */
void masks_of_junctions(const uint8_t *met, const int32_t *places, int64_t count, uint8_t *masks) {
    for (int64_t i = 0; i < count; i++) {
        int32_t left = places[2 * i], right = places[2 * i + 1];
        masks[i] = (uint8_t)(met[left >> 1] >> 4 * (left & 1) << 4 | (met[right >> 1] >> 4 * (right & 1) & 15));
    }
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
            unsigned way = 4 * strand + (strands[!strand][W - 1] & 3);
            if (same_words(suffix, reverse, W) && votes[i * VOTES + way] / 2 < least) masks[i] &= ~(1 << way);
        }
    });
}
