/* Which ends may join. */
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
