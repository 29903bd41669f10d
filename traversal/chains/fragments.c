/* Spells fragments from k-mers, and chains from fragments. */
#include "masks.h"

typedef struct {
    uint64_t sum;
    uint32_t least, greatest;
} depth;

INLINE void add_depth(depth *to, depth more) {
    *to = (depth){to->sum + more.sum, MIN(to->least, more.least), MAX(to->greatest, more.greatest)};
}

typedef struct {
    uint64_t forward[MAX_WORDS], reverse[MAX_WORDS];
    unsigned mask;
} oriented_kmer;

/* Moves `at` on to the canonical k-mer `next`, if the two join. */
INLINE bool step_to(oriented_kmer *at, const uint64_t *next, unsigned next_mask, int k, int words) {
    int base = only_base(at->mask & 15);
    if (base < 0) return false;
    uint64_t forward[MAX_WORDS], reverse[MAX_WORDS];
    copy_words(forward, at->forward, words), copy_words(reverse, at->reverse, words);
    push_last(forward, k, words, base), push_first(reverse, k, words, 3 - base);
    bool flipped = same_words(reverse, next, words);
    if (same_words(forward, next, words) == flipped) return false; /* another k-mer, or a palindrome */
    unsigned mask = (next_mask * 0x101) >> 4 * flipped & 255;
    if (mask >> 4 != 1u << (at->reverse[words - 1] & 3)) return false;
    copy_words(at->forward, forward, words), copy_words(at->reverse, reverse, words);
    at->mask = mask;
    return true;
}

/* One fragment for each k-mer, or with `merge` for each run of neighbours in the array that join. A counter
 * leaves a bin's k-mers mostly in the genome's order, so this does most of the local merge with no table. */
int64_t spell_runs(const uint64_t *kmers, const uint32_t *counts, const uint8_t *masks, int64_t count, int k,
                   bool merge, uint8_t *letters, int64_t *offsets, void *depths, uint8_t *run_masks) {
    int64_t runs = 0, size = offsets[0] = 0;
    WITH_WORDS(words_for(k), for (int64_t i = 0; i < count; offsets[++runs] = size) {
        oriented_kmer at, trial;
        copy_words(at.forward, kmers + i * W, W);
        reverse_complement(at.forward, k, W, at.reverse);
        trial.mask = at.mask = masks[i];
        copy_words(trial.forward, at.forward, W), copy_words(trial.reverse, at.reverse, W);
        depth total = {counts[i], counts[i], counts[i]};
        bool may_grow = ++i < count && merge && !same_words(at.forward, at.reverse, W);
        if (may_grow && !step_to(&trial, kmers + i * W, masks[i], k, W)) { /* try the other strand */
            copy_words(at.forward, trial.reverse, W), copy_words(at.reverse, trial.forward, W);
            at.mask = swap_sides(at.mask);
        }
        unsigned left = at.mask & 0xf0;
        spell_kmer(at.forward, k, W, letters + size);
        for (size += k; may_grow && i < count && step_to(&at, kmers + i * W, masks[i], k, W); i++) {
            letters[size++] = letter_of_base(at.forward[W - 1] & 3);
            add_depth(&total, (depth){counts[i], counts[i], counts[i]});
        }
        ((depth *)depths)[runs] = total;
        run_masks[runs] = (uint8_t)(left | (at.mask & 15));
    });
    return runs;
}

/* A and T differ by the bits 0x15, C and G by 0x04, and bit 1 tells the pairs apart. */
INLINE uint64_t complement_letters(uint64_t letters) {
    const uint64_t each = UINT64_C(0x0101010101010101);
    return letters ^ 0x15 * each ^ (letters >> 1 & each) * 0x11;
}

INLINE void copy_reversed(uint8_t *to, const uint8_t *from, int64_t size) {
    if (size < 8) {
        for (int64_t i = 0; i < size; i++) to[i] = (uint8_t)complement_letters(from[size - 1 - i]);
        return;
    }
    for (int64_t i = 0; i + 8 < size; i += 8)
        store64(to + i, complement_letters(__builtin_bswap64(load64(from + size - 8 - i))));
    store64(to + size - 8, complement_letters(__builtin_bswap64(load64(from))));
}

/* Copies each fragment to its place, in k-mers, in its chain. The chains' depths and masks start neutral. */
void join_fragments(const uint8_t *letters, const int64_t *offsets, const void *depths, const uint8_t *masks,
                    int64_t count, const int64_t *chains, const int64_t *places, const bool *flipped,
                    uint8_t *chain_letters, const int64_t *chain_offsets, void *chain_depths,
                    uint8_t *chain_masks) {
    for (int64_t i = 0; i < count; i++) {
        if (i + 8 < count) __builtin_prefetch(chain_letters + chain_offsets[chains[i + 8]] + places[i + 8], 1);
        int64_t chain = chains[i], size = offsets[i + 1] - offsets[i], start = chain_offsets[chain] + places[i];
        if (flipped[i]) copy_reversed(chain_letters + start, letters + offsets[i], size);
        else memcpy(chain_letters + start, letters + offsets[i], size);
        add_depth((depth *)chain_depths + chain, ((const depth *)depths)[i]);
        unsigned kept = (places[i] ? 0 : 0xf0) | (start + size == chain_offsets[chain + 1] ? 15 : 0);
        chain_masks[chain] |= (flipped[i] ? swap_sides(masks[i]) : masks[i]) & kept;
    }
}

static bool reverse_is_smaller(const uint8_t *letters, int64_t size) {
    for (int64_t i = 0; i < size; i++) {
        uint8_t other = (uint8_t)complement_letters(letters[size - 1 - i]);
        if (other != letters[i]) return other < letters[i];
    }
    return false;
}

/* Spells a cycle from its smallest k-mer on either strand, or on its own if `stranded`. Returns its mask. */
static uint8_t rotate(const uint8_t *letters, int64_t size, int k, bool stranded, uint8_t *rotated) {
    const int words = words_for(k);
    const int64_t period = size - k + 1;
    uint64_t strands[2][MAX_WORDS] = {{0}}, least[MAX_WORDS] = {0};
    int64_t at = -1;
    bool backward = false;
    for (int64_t i = 0; i < size; i++) {
        push_last(strands[0], k, words, base_of_letter(letters[i]));
        push_first(strands[1], k, words, 3 - base_of_letter(letters[i]));
        for (int strand = 0; i >= k - 1 && strand < 2 - stranded; strand++) {
            if (at >= 0 && !kmer_less(strands[strand], least, words)) continue;
            copy_words(least, strands[strand], words);
            backward = strand, at = (backward ? i : i - k + 1) % period;
        }
    }
    for (int64_t i = 0; i < size; i++) {
        rotated[i] = backward ? (uint8_t)complement_letters(letters[at]) : letters[at];
        at = backward ? (at ? at : period) - 1 : at + 1 == period ? 0 : at + 1;
    }
    return (uint8_t)(1 << base_of_letter(rotated[k - 1]) | 0x80 >> base_of_letter(rotated[period - 1]));
}

/* Spells each chain the one way that depends on nothing but its k-mers. */
void orient_chains(const uint8_t *letters, const int64_t *offsets, const bool *cyclic, int64_t count, int k,
                   bool stranded, uint8_t *oriented, uint8_t *masks) {
    for (int64_t i = 0; i < count; i++) {
        int64_t start = offsets[i], size = offsets[i + 1] - start;
        if (cyclic[i]) {
            masks[i] = rotate(letters + start, size, k, stranded, oriented + start);
        } else if (!stranded && reverse_is_smaller(letters + start, size)) {
            copy_reversed(oriented + start, letters + start, size);
            masks[i] = swap_sides(masks[i]);
        } else {
            memcpy(oriented + start, letters + start, size);
        }
    }
}
