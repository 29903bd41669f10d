/* Lines of KMER, blanks, and two letters for its sides. */
#include "../kmers.h"
#include "kernels.h"

INLINE bool is_blank(uint8_t c) { return c == ' ' || c == '\t' || c == '\r'; }
INLINE bool is_base(uint8_t c) { return c == 'A' || c == 'C' || c == 'G' || c == 'T'; }
INLINE bool is_side(uint8_t c) { return is_base(c) || c == 'F' || c == 'X'; }

/* The text ends with a newline. Returns the number of k-mers, or an error and where it `stopped`. */
int64_t parse_ufx(const uint8_t *text, int64_t size, int k, uint64_t *kmers, uint8_t *sides, int64_t *stopped) {
    int64_t count = 0;
    for (const uint8_t *at = text; at < text + size; at++) {
        while (is_blank(*at)) at++;
        if (*at == '\n') continue;
        const uint8_t *kmer = at;
        *stopped = at - text;
        while (is_base(*at & ~0x20)) at++;
        if (!is_blank(*at)) return UFX_SYNTAX;
        if (at - kmer != k) return UFX_LENGTH;
        while (is_blank(*at)) at++;
        if (!is_side(at[0]) || !is_side(at[1])) return UFX_SYNTAX;
        memcpy(sides + 2 * count, at, 2);
        for (at += 2; is_blank(*at);) at++;
        if (*at != '\n') return UFX_SYNTAX;
        read_kmer(kmer, k, words_for(k), kmers + count++ * words_for(k));
    }
    return count;
}
