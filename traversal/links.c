/* Which ends may join, which k-mers meet at a junction, and list ranking on one rank. */
#include "masks.h"

/* The outward k-mer of an end reads out of its fragment. An end with one way out makes an offer: its outward
 * k-mer as the key, and its number and that base as the value. It wants the offer whose key is the reverse
 * complement of the k-mer that it leads to, and joins if that offer's base is its way back.
 *
 * If `stranded`, a key has one more word, the side, so that a right end can only meet a left end.
 * Returns the number of offers. */
int64_t offer_joins(const uint8_t *letters, const int64_t *offsets, const uint8_t *masks, int64_t count, int k,
                    bool stranded, int64_t first_end, uint64_t *offers, uint64_t *wanted, uint8_t *ways_back) {
    int64_t made = 0;
    WITH_WORDS(words_for(k), for (int64_t i = 0; i < count; i++) for (int side = 0; side < 2; side++) {
        int base = only_base(side ? masks[i] & 15 : masks[i] >> 4), key_words = W + stranded;
        if (base < 0) continue;
        uint64_t strands[2][MAX_WORDS], *outward = strands[!side], *inward = strands[side];
        read_kmer(letters + (side ? offsets[i + 1] - k : offsets[i]), k, W, strands[0]);
        reverse_complement(strands[0], k, W, strands[1]);
        uint64_t *offer = offers + made * (key_words + 1), *key = wanted + made * key_words;
        copy_words(key, inward, W);
        push_first(key, k, W, 3 - base);
        /* A loop, a hairpin and a palindrome join nothing. */
        if (same_words(key, inward, W)) continue;
        if (!stranded && (same_words(key, outward, W) || same_words(inward, outward, W))) continue;
        copy_words(offer, outward, W);
        if (stranded) offer[W] = side, key[W] = !side;
        offer[key_words] = (uint64_t)(first_end + 2 * i + side) << 2 | base;
        ways_back[made++] = inward[W - 1] & 3;
    });
    return made;
}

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
int64_t list_junctions(const uint64_t *kmers, int64_t count, int k, uint64_t *rows, int64_t *places) {
    int64_t used = 0;
    WITH_WORDS(words_for(k), for (int64_t i = 0; i < count; i++) {
        uint64_t strands[2][MAX_WORDS];
        copy_words(strands[1], kmers + i * W, W);
        reverse_complement(strands[1], k, W, strands[0]);
        for (int side = 0; side < 2; side++) {
            uint64_t suffix[MAX_WORDS], reverse[MAX_WORDS], *row = rows + used * (W + 1);
            both_suffixes(strands[side], strands[!side], k, W, suffix, reverse);
            bool flipped = smaller_strand(suffix, reverse, W, row);
            unsigned ways = same_words(suffix, reverse, W) ? 0x11 : 0x10 >> 4 * flipped;
            row[W] = 0;
            int64_t place = used;
            for (int j = 1; i && j <= 2; j++) {
                int64_t earlier = places[2 * i - j] / 2;
                place = same_words(rows + earlier * (W + 1), row, W) ? earlier : place;
            }
            rows[place * (W + 1) + W] |= ways << (strands[!side][W - 1] & 3);
            places[2 * i + side] = 2 * place + flipped;
            used += place == used;
        }
    });
    return used;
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

/* Follows every chain from its least end, and then every cycle from side 0 of its least node. */
void rank_chains(const int64_t *links, const int64_t *weights, int64_t count, int64_t *labels,
                 int64_t *offsets, bool *flipped, bool *cyclic) {
    memset(labels, -1, sizeof *labels * count);
    for (int cycles = 0; cycles < 2; cycles++)
        for (int64_t first = 0; first < 2 * count; first++) {
            if (labels[first / 2] >= 0 || (!cycles && links[first] >= 0)) continue;
            for (int64_t end = first, offset = 0; end >= 0 && labels[end / 2] < 0; end = links[end ^ 1]) {
                int64_t node = end / 2;
                labels[node] = first / 2, offsets[node] = offset, flipped[node] = end & 1, cyclic[node] = cycles;
                offset += weights[node];
            }
        }
}
