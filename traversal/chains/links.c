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
        int base = only_base(ways_of(masks[i], side));
        if (base < 0) continue;
        uint64_t strands[2][MAX_WORDS];
        read_kmer(letters + (side ? offsets[i + 1] - k : offsets[i]), k, W, strands[0]);
        reverse_complement(strands[0], k, W, strands[1]);
        const uint64_t *outward = strands[!side];
        const uint64_t *inward = strands[side];

        const int key_words = stranded ? W + 1 : W;
        uint64_t *wanted_key = wanted + made * key_words;
        copy_words(wanted_key, inward, W);
        push_first(wanted_key, k, W, 3 - base);
        if (same_words(wanted_key, inward, W)) continue;               /* a loop joins nothing, */
        if (!stranded && same_words(wanted_key, outward, W)) continue; /* nor does a hairpin, */
        if (!stranded && same_words(inward, outward, W)) continue;     /* nor a palindrome */

        uint64_t *offer = offers + made * (key_words + 1);
        copy_words(offer, outward, W);
        if (stranded) {
            offer[W] = side;
            wanted_key[W] = !side;
        }
        offer[key_words] = (uint64_t)(first_end + 2 * i + side) << 2 | base;
        ways_back[made] = (uint8_t)last_base(inward, W);
        made++;
    });
    return made;
}
