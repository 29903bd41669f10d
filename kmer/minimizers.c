/* The owner and the bin that the scan gives a k-mer, for k-mers that come on their own. */
#include "minimizers.h"

enum { BLOCK = 32 }; /* k-mers that are searched side by side, in the lanes of vectors */

/* The least hash among the m-mers of each k-mer's window. Complemented, a k-mer's words are its reverse
 * complement with the first base lowest, which is how the scan packs its reads. */
INLINE void find_minimizers(minimizer_scheme scheme, const uint64_t *kmers, int count, int words, uint32_t *least) {
    uint32_t strands[2][2 * MAX_WORDS + 1][BLOCK], mask = (uint32_t)low_bits(2 * scheme.m);
    for (int i = 0; i < BLOCK; i++) {
        const uint64_t *kmer = kmers + MIN(i, count - 1) * words;
        uint64_t reverse[MAX_WORDS];
        reverse_complement(kmer, scheme.k, words, reverse);
        for (int half = 0; half < 2 * words; half++) {
            strands[0][half][i] = (uint32_t)(~reverse[words - 1 - half / 2] >> 32 * (half % 2));
            strands[1][half][i] = (uint32_t)(~kmer[words - 1 - half / 2] >> 32 * (half % 2));
        }
        strands[0][2 * words][i] = strands[1][2 * words][i] = 0;
        least[i] = UINT32_MAX;
    }
    for (int at = scheme.margin; at < scheme.margin + scheme.window; at++) {
        uint32_t mmers[2][BLOCK];
        for (int strand = 0; strand < 2; strand++) {
            unsigned start = strand ? scheme.k - scheme.m - at : at, shift = 2 * (start % 16);
            const uint32_t *low = strands[strand][start / 16], *high = strands[strand][start / 16 + 1];
            for (int i = 0; i < BLOCK; i++) mmers[strand][i] = (low[i] >> shift | high[i] << 1 << (31 - shift)) & mask;
        }
        for (int i = 0; i < BLOCK; i++) least[i] = MIN(least[i], hash_mmer(mmers[0][i], mmers[1][i]));
    }
}

INLINE void place(minimizer_scheme scheme, const uint64_t *kmers, int64_t count, int32_t ranks, int32_t *owners,
                  uint16_t *bins) {
    WITH_WORDS(words_for(scheme.k), for (int64_t first = 0; first < count; first += BLOCK) {
        uint32_t least[BLOCK];
        int size = (int)MIN(count - first, BLOCK);
        find_minimizers(scheme, kmers + first * W, size, W, least);
        for (int i = 0; i < size; i++) {
            uint64_t spot = spread(least[i]);
            owners[first + i] = (int32_t)scale(spot, ranks), bins[first + i] = (uint16_t)spot;
        }
    });
}

#ifdef HAVE_AVX2
AVX2 static void place_avx2(minimizer_scheme scheme, const uint64_t *kmers, int64_t count, int32_t ranks,
                            int32_t *owners, uint16_t *bins) {
    place(scheme, kmers, count, ranks, owners, bins);
}
#else
#define place_avx2 place
#endif

void place_kmers(minimizer_scheme scheme, const uint64_t *kmers, int64_t count, int32_t ranks, int32_t *owners,
                 uint16_t *bins) {
    if (use_avx2) place_avx2(scheme, kmers, count, ranks, owners, bins);
    else place(scheme, kmers, count, ranks, owners, bins);
}
