/* Lines that each hold a k-mer and a value: its count, or the two letters for its sides. */
#include "../kmers.h"
#include "kernels.h"

typedef struct {
    const uint8_t *start, *stop;
} field;

INLINE int64_t length_of(field text) { return text.stop - text.start; }
INLINE uint8_t upper(uint8_t letter) { return letter & ~0x20; }

#define BOTH_CASES(letter) [letter] = true, [(letter) | 0x20] = true
static const bool IS_BASE[256] = {BOTH_CASES('A'), BOTH_CASES('C'), BOTH_CASES('G'), BOTH_CASES('T'), BOTH_CASES('U')};
static const bool IS_SIDE[256] = {BOTH_CASES('A'), BOTH_CASES('C'), BOTH_CASES('G'), BOTH_CASES('T'),
                                  BOTH_CASES('F'), BOTH_CASES('X')};

/* Returns how many fields a line has, and keeps the first MOST_COLUMNS. `line.stop` is its newline. */
static int64_t split(const line_parser *parser, field line, field *fields) {
    int64_t count = 0;
    for (const uint8_t *at = line.start;; count++) {
        while (parser->is_gap[*at]) at++;
        if (at == line.stop) return count;
        const uint8_t *start = at;
        while (at < line.stop && !parser->is_gap[*at]) at++;
        if (count < MOST_COLUMNS) fields[count] = (field){start, at};
    }
}

static int check_kmer(field text, int k) {
    for (const uint8_t *at = text.start; at < text.stop; at++)
        if (!IS_BASE[*at]) return LINE_BAD_KMER;
    return length_of(text) == k ? LINE_OK : LINE_OTHER_K;
}

/* The left letter goes in the lowest byte, and the right one in the next. */
static int read_sides(field text, uint32_t *sides) {
    if (length_of(text) != 2 || !IS_SIDE[text.start[0]] || !IS_SIDE[text.start[1]]) return LINE_BAD_SIDES;
    *sides = upper(text.start[0]) | upper(text.start[1]) << 8;
    return LINE_OK;
}

/* Takes this character from the front of the text, if it is there. */
INLINE bool take(field *text, uint8_t character) {
    if (text->start == text->stop || *text->start != character) return false;
    text->start++;
    return true;
}

INLINE field take_digits(field *text) {
    const uint8_t *first = text->start;
    while (text->start < text->stop && *text->start >= '0' && *text->start <= '9') text->start++;
    return (field){first, text->start};
}

/* A count stays at 2**32 - 1. */
INLINE uint32_t append_digit(uint32_t number, uint8_t digit) {
    return (uint32_t)MIN(UINT64_C(10) * number + (digit - '0'), UINT32_MAX);
}

INLINE uint32_t value_of(field digits) {
    uint32_t number = 0;
    for (const uint8_t *at = digits.start; at < digits.stop; at++) number = append_digit(number, *at);
    return number;
}

/* A whole number, perhaps written as a float: 12, 12.0, 12,0 or 1.2e+01. */
static int read_count(field text, uint32_t *count) {
    enum { LONGEST_EXPONENT = 2, DIGITS_IN_A_GROUP = 3 };
    take(&text, '+');
    field whole = take_digits(&text);
    field fraction = {text.start, text.start};
    if (take(&text, '.') || take(&text, ',')) fraction = take_digits(&text);
    field exponent = {text.start, text.start};
    if (take(&text, 'e') || take(&text, 'E')) {
        take(&text, '+');
        exponent = take_digits(&text);
        if (length_of(exponent) == 0 || length_of(exponent) > LONGEST_EXPONENT) return LINE_BAD_COUNT;
    }
    if (length_of(whole) == 0 || length_of(text) > 0) return LINE_BAD_COUNT;

    uint32_t number = value_of(whole);
    bool like_thousands = length_of(whole) <= DIGITS_IN_A_GROUP && length_of(fraction) == DIGITS_IN_A_GROUP;
    if (like_thousands && number > 0 && length_of(exponent) == 0) return LINE_UNCLEAR_COUNT;

    for (uint32_t shift = value_of(exponent); shift > 0; shift--) {
        uint8_t digit = length_of(fraction) > 0 ? *fraction.start++ : '0';
        number = append_digit(number, digit);
    }
    if (value_of(fraction) > 0) return LINE_BAD_COUNT;
    *count = number;
    return LINE_OK;
}

static int read_row(const line_parser *parser, const field *fields, int64_t columns, uint64_t *kmer, uint32_t *value) {
    if (columns != parser->columns) return LINE_COLUMNS;
    field letters = fields[parser->kmer_column];
    int error = check_kmer(letters, parser->k);
    if (error) return error;
    read_kmer(letters.start, parser->k, words_for(parser->k), kmer);
    field text = fields[parser->value_column];
    return parser->has_counts ? read_count(text, value) : read_sides(text, value);
}

/* The text ends with a newline, and there is room for a row from every line that could hold one.
 * Returns the number of rows before the end or the first error. Blank lines and # comments are passed over. */
int64_t parse_lines(line_parser *parser, const uint8_t *text, int64_t size, uint64_t *kmers, uint32_t *values) {
    int words = words_for(parser->k);
    int64_t rows = 0;
    for (const uint8_t *at = text; at < text + size;) {
        field line = {at, memchr(at, '\n', text + size - at)};
        at = line.stop + 1;
        field fields[MOST_COLUMNS];
        int64_t columns = split(parser, line, fields);
        if (columns == 0 || *fields[0].start == '#') continue;
        parser->error = read_row(parser, fields, columns, kmers + rows * words, values + rows);
        if (parser->error) {
            parser->error_at = line.start - text;
            break;
        }
        rows++;
    }
    return rows;
}
