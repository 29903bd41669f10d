/* What a read's name says about its mate. mates.py has the rules. */
#include "kernels.h"

INLINE uint64_t hash_text(const uint8_t *text, int64_t size) {
    uint64_t hash = mix64((uint64_t)size);
    int64_t at = 0;
    for (; at + 8 <= size; at += 8) hash = mix64(hash ^ load64(text + at));
    uint64_t rest = 0;
    for (; at < size; at++) rest = rest << 8 | text[at];
    return mix64(hash ^ rest);
}

INLINE bool is_blank(uint8_t letter) { return letter == ' ' || letter == '\t'; }

INLINE bool is_mate_number(uint8_t letter) { return letter == '1' || letter == '2'; }

/* As in "read/1", "read.1" and "read_1". */
INLINE bool ends_in_mark(const uint8_t *word, int64_t size) {
    if (size < 2 || !is_mate_number(word[size - 1])) return false;
    uint8_t separator = word[size - 2];
    return separator == '/' || separator == '.' || separator == '_';
}

/* As in Illumina's " 1:N:0", after the first word. */
INLINE bool starts_with_mark(const uint8_t *rest, int64_t size) {
    if (size < 5 || !is_mate_number(rest[1])) return false;
    return rest[2] == ':' && (rest[3] == 'N' || rest[3] == 'Y') && rest[4] == ':';
}

/* For each name: a hash of its first word, a hash of that word without a mate's mark, and whether it has a mark. */
void read_names(const uint8_t *text, const int64_t *offsets, int64_t count, uint64_t *words, uint64_t *stems,
                uint8_t *marked) {
    for (int64_t i = 0; i < count; i++) {
        const uint8_t *name = text + offsets[i];
        int64_t size = offsets[i + 1] - offsets[i];
        int64_t word_size = 0;
        while (word_size < size && !is_blank(name[word_size])) word_size++;
        bool word_is_marked = ends_in_mark(name, word_size);
        words[i] = hash_text(name, word_size);
        stems[i] = word_is_marked ? hash_text(name, word_size - 2) : words[i];
        marked[i] = word_is_marked || starts_with_mark(name + word_size, size - word_size);
    }
}
