/* FASTA and FASTQ text to codes. The text must be followed by TEXT_PADDING zero bytes, and `codes` must
 * be as long as both, so that the loops over letters need no bounds check. */
#include "kernels.h"

enum { SPAN_WORDS = 6 }; /* a record's name, sequence and quality, each as start and stop in the text */

#define BOTH_CASES(letter, code) [letter] = (code) + 1, [(letter) | 0x20] = (code) + 1
#define AMBIGUOUS(letter) BOTH_CASES(letter, CODE_BREAK)
static const uint8_t CODE_PLUS_ONE[256] = {
    BOTH_CASES('A', 0), BOTH_CASES('C', 1), BOTH_CASES('G', 2), BOTH_CASES('T', 3), BOTH_CASES('U', 3),
    AMBIGUOUS('N'), AMBIGUOUS('R'), AMBIGUOUS('Y'), AMBIGUOUS('S'), AMBIGUOUS('W'), AMBIGUOUS('K'),
    AMBIGUOUS('M'), AMBIGUOUS('B'), AMBIGUOUS('D'), AMBIGUOUS('H'), AMBIGUOUS('V'), AMBIGUOUS('X'),
    ['.'] = CODE_BREAK + 1, ['-'] = CODE_BREAK + 1,
};

typedef struct {
    read_parser *parser;
    const uint8_t *text, *end;
    bool at_end;
    const uint8_t *at; /* with `out` and `lines`, how far the parse has come */
    uint8_t *out;
    int64_t lines;
    int64_t *spans;
} cursor;

typedef enum { DONE, NEED_MORE, FAILED } outcome;

#ifdef HAVE_AVX2
/* Encodes the leading run of ACGT, 32 at a time, by two look-ups on the low four bits. */
AVX2 static int64_t encode_plain_bases(const uint8_t *text, uint8_t *codes) {
    const __m256i letters = _mm256_broadcastsi128_si256(
        _mm_setr_epi8(0, 'a', 0, 'c', 't', 0, 0, 'g', 0, 0, 0, 0, 0, 0, 0, 0));
    const __m256i bases = _mm256_broadcastsi128_si256(_mm_setr_epi8(0, 0, 0, 1, 3, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0, 0));
    for (int64_t done = 0;; done += 32) {
        __m256i lower = _mm256_or_si256(_mm256_loadu_si256((const void *)(text + done)), _mm256_set1_epi8(0x20));
        _mm256_storeu_si256((void *)(codes + done), _mm256_shuffle_epi8(bases, lower));
        uint32_t other = ~_mm256_movemask_epi8(_mm256_cmpeq_epi8(_mm256_shuffle_epi8(letters, lower), lower));
        if (other) return done + __builtin_ctz(other);
    }
}

AVX2 static int64_t mark_qualities_avx2(read_parser *parser, const uint8_t *text, uint8_t *codes) {
    static const uint64_t ONES_AFTER[8] = {0, 0, 0, 0, UINT64_MAX, UINT64_MAX, UINT64_MAX, UINT64_MAX};
    const __m256i voting = _mm256_set1_epi8((char)parser->voting_quality);
    const __m256i least = _mm256_set1_epi8((char)MIN(parser->least_quality, 127));
    const __m256i greatest = _mm256_set1_epi8((char)parser->greatest_quality);
    __m256i extremes = _mm256_setzero_si256();
    int64_t done = 0;
    for (int count = 32; count == 32; done += count) {
        __m256i values = _mm256_loadu_si256((const void *)(text + done));
        __m256i legal = _mm256_cmpgt_epi8(_mm256_add_epi8(values, _mm256_set1_epi8(1)), _mm256_set1_epi8('!'));
        count = (int)_tzcnt_u32(~_mm256_movemask_epi8(legal));
        __m256i beyond = _mm256_loadu_si256((const void *)((const uint8_t *)ONES_AFTER + 32 - count));
        __m256i low = _mm256_andnot_si256(beyond, _mm256_cmpgt_epi8(voting, values));
        low = _mm256_and_si256(low, _mm256_set1_epi8(CODE_LOW_QUALITY));
        _mm256_storeu_si256((void *)(codes + done), _mm256_or_si256(low, _mm256_loadu_si256((void *)(codes + done))));
        __m256i outside = _mm256_or_si256(_mm256_cmpgt_epi8(least, values), _mm256_cmpgt_epi8(values, greatest));
        extremes = _mm256_or_si256(extremes, _mm256_andnot_si256(beyond, outside));
    }
    if (UNLIKELY(_mm256_movemask_epi8(extremes)))
        for (int64_t i = 0; i < done; i++) {
            parser->least_quality = MIN(parser->least_quality, text[i]);
            parser->greatest_quality = MAX(parser->greatest_quality, text[i]);
        }
    return done;
}
#endif

/* Encodes the leading run of sequence letters. */
INLINE void encode_letters(cursor *c) {
    for (;;) {
#ifdef HAVE_AVX2
        if (use_avx2 && CODE_PLUS_ONE[*c->at] != CODE_BREAK + 1) {
            int64_t count = encode_plain_bases(c->at, c->out);
            c->at += count, c->out += count;
        }
#endif
        if (!CODE_PLUS_ONE[*c->at]) return;
        *c->out++ = CODE_PLUS_ONE[*c->at++] - 1;
    }
}

/* Flags the codes under the leading run of quality characters, and returns its length. */
INLINE int64_t mark_qualities(read_parser *parser, const uint8_t *text, uint8_t *codes) {
#ifdef HAVE_AVX2
    if (use_avx2) return mark_qualities_avx2(parser, text, codes);
#endif
    int64_t i = 0;
    for (; text[i] >= '!' && text[i] <= '~'; i++) {
        codes[i] |= text[i] < parser->voting_quality ? CODE_LOW_QUALITY : 0;
        parser->least_quality = MIN(parser->least_quality, text[i]);
        parser->greatest_quality = MAX(parser->greatest_quality, text[i]);
    }
    return i;
}

INLINE bool is_blank(uint8_t c) { return c == ' ' || c == '\t' || c == '\r'; }

INLINE outcome fail(cursor *c, int error, const uint8_t *where) {
    c->parser->error = error;
    c->parser->error_at = where - c->text;
    return FAILED;
}

INLINE outcome ran_out(cursor *c, const uint8_t *record) { return c->at_end ? fail(c, CUT_SHORT, record) : NEED_MORE; }

/* Passes trailing blanks and the line end. Anything else there is `error`. */
INLINE outcome finish_line(cursor *c, int error) {
    const uint8_t *first = c->at;
    while (UNLIKELY(is_blank(*c->at))) c->at++;
    if (UNLIKELY(c->at == c->end)) return c->at_end ? DONE : NEED_MORE;
    if (UNLIKELY(*c->at != '\n')) return fail(c, error, first);
    c->at++, c->lines++;
    return DONE;
}

/* Passes a header, comment or + line, and notes where its text lies if `span` is given. */
INLINE outcome skip_line(cursor *c, int64_t *span) {
    const uint8_t *stop = c->at[1] == '\n' ? c->at + 1 : memchr(c->at, '\n', MIN(c->end - c->at, HEADER_LIMIT));
    if (UNLIKELY(!stop)) {
        if (c->end - c->at >= HEADER_LIMIT) return fail(c, LONG_HEADER, c->at);
        if (!c->at_end) return NEED_MORE;
        stop = c->end;
    }
    if (span) span[0] = c->at + 1 - c->text, span[1] = stop - (stop[-1] == '\r') - c->text;
    c->lines += stop < c->end;
    c->at = stop + (stop < c->end);
    return DONE;
}

/* Concatenated files can have a byte-order mark before any record. */
INLINE outcome skip_mark(cursor *c) {
    if (LIKELY(*c->at != 0xef)) return DONE;
    if (c->end - c->at < 4 && !c->at_end) return NEED_MORE;
    if (c->at[1] == 0xbb && c->at[2] == 0xbf) c->at += 3;
    return DONE;
}

#define TRY(step)                                                                                   \
    do {                                                                                            \
        outcome result = (step);                                                                    \
        if (UNLIKELY(result != DONE)) return result;                                                \
    } while (0)

/* One FASTQ record, or one blank line. The qualities end when there is one for each base: a line of them
 * may well start with @ or +. */
INLINE outcome fastq_step(cursor *c) {
    TRY(skip_mark(c));
    if (UNLIKELY(*c->at != '@')) return finish_line(c, NO_HEADER);
    const uint8_t *record = c->at;
    uint8_t *codes = c->out;
    TRY(skip_line(c, c->spans));
    const uint8_t *sequence = c->at;
    while (*c->at != '+') {
        if (UNLIKELY(c->at == c->end)) return ran_out(c, record);
        if (UNLIKELY(*c->at == '@')) return fail(c, NO_PLUS, c->at);
        encode_letters(c);
        TRY(finish_line(c, BAD_LETTER));
    }
    const uint8_t *plus = c->at;
    TRY(skip_line(c, NULL));
    const uint8_t *qualities = c->at;
    int64_t length = c->out - codes;
    for (int64_t have = 0; have < length;) {
        if (UNLIKELY(c->at == c->end)) return ran_out(c, record);
        bool like_a_header = have && *c->at == '@';
        int64_t count = mark_qualities(c->parser, c->at, codes + have);
        c->at += count;
        outcome line = finish_line(c, BAD_QUALITY);
        if (line == NEED_MORE) return line;
        if (UNLIKELY(line == FAILED ? like_a_header : !count || have + count > length)) {
            c->parser->expected = length, c->parser->actual = like_a_header ? have : have + count;
            return fail(c, QUALITY_LENGTH, qualities);
        }
        TRY(line);
        have += count;
    }
    if (c->spans) {
        c->spans[2] = sequence - c->text, c->spans[3] = plus - c->text;
        c->spans[4] = qualities - c->text, c->spans[5] = c->at - c->text;
        c->spans += SPAN_WORDS;
    }
    *c->out++ = CODE_END;
    c->parser->records++;
    return DONE;
}

/* A carriage return inside a header means mixed line ends, and a sequence hidden in the name. */
static outcome fasta_header(cursor *c, int64_t *span) {
    const uint8_t *start = c->at;
    TRY(skip_line(c, span));
    const uint8_t *stop = c->at;
    while (stop > start && (stop[-1] == '\n' || is_blank(stop[-1]))) stop--;
    const uint8_t *stray = memchr(start, '\r', stop - start);
    return stray ? fail(c, BAD_HEADER, stray) : DONE;
}

/* Sequence letters up to the end of the line, or of the text. Blanks among them are passed over. */
static outcome fasta_letters(cursor *c) {
    for (encode_letters(c); is_blank(*c->at); encode_letters(c)) c->at++;
    c->parser->in_line = c->at == c->end;
    return c->parser->in_line ? DONE : finish_line(c, BAD_LETTER);
}

/* One line of FASTA, or as much as there is of a sequence line. */
static outcome fasta_step(cursor *c) {
    read_parser *parser = c->parser;
    if (parser->in_line) return fasta_letters(c);
    TRY(skip_mark(c));
    if (*c->at == ';') return fasta_header(c, NULL);
    if (*c->at != '>') return parser->in_record ? fasta_letters(c) : finish_line(c, NO_HEADER);
    TRY(fasta_header(c, NULL));
    if (parser->in_record) *c->out++ = CODE_END;
    parser->in_record = true;
    parser->records++;
    return DONE;
}

/* One whole FASTA record, or one line before the first. */
static outcome whole_fasta_step(cursor *c) {
    TRY(skip_mark(c));
    if (*c->at != '>') return *c->at == ';' ? fasta_header(c, NULL) : finish_line(c, NO_HEADER);
    TRY(fasta_header(c, c->spans));
    const uint8_t *sequence = c->at, *stop;
    for (;;) {
        stop = c->at;
        TRY(skip_mark(c));
        if (c->at == c->end || *c->at == '>') break;
        TRY(*c->at == ';' ? fasta_header(c, NULL) : fasta_letters(c));
    }
    if (c->at == c->end && !c->at_end) return NEED_MORE;
    if (c->spans) {
        c->spans[2] = sequence - c->text;
        c->spans[3] = c->spans[4] = c->spans[5] = stop - c->text;
        c->spans += SPAN_WORDS;
    }
    *c->out++ = CODE_END;
    c->parser->records++;
    return DONE;
}

/* A blank line or comment before the first record, or else the choice of the format. */
static outcome first_step(cursor *c) {
    TRY(skip_mark(c));
    if (*c->at == ';') return fasta_header(c, NULL);
    if (*c->at != '>' && *c->at != '@') return finish_line(c, NOT_READS);
    c->parser->format = *c->at == '>' ? FORMAT_FASTA : FORMAT_FASTQ;
    return DONE;
}

/* Parses as much as is complete, and returns how many bytes that is. `spans` needs whole records. */
int64_t parse_reads(read_parser *parser, const uint8_t *text, int64_t size, bool at_end, uint8_t *codes,
                    int64_t *spans) {
    cursor c = {parser, text, text + size, at_end, text, codes, parser->lines, spans};
    const uint8_t *parsed = text;
    uint8_t *written = codes;
    int64_t ends_before = parser->records - parser->in_record;
    while (c.at < c.end && parser->records < parser->record_limit) {
        outcome result;
        if (parser->format == FORMAT_FASTQ) {
            result = fastq_step(&c);
        } else { /* a copy keeps `c` in registers on the FASTQ path */
            cursor copy = c;
            result = parser->format == FORMAT_UNKNOWN ? first_step(&copy)
                     : parser->whole_records          ? whole_fasta_step(&copy)
                                                      : fasta_step(&copy);
            c = copy;
        }
        if (result != DONE) break;
        parsed = c.at, written = c.out, parser->lines = c.lines;
    }
    if (at_end && parser->in_record && parsed == c.end) {
        *written++ = CODE_END;
        parser->in_record = false;
    }
    parser->code_count = written - codes;
    parser->letters += parser->code_count - (parser->records - parser->in_record - ends_before);
    return parsed - text;
}

/* Copies each span without its blanks and line ends, and without comment lines if asked. */
void squeeze_spans(const uint8_t *text, const int64_t *starts, const int64_t *stops, int64_t count,
                   bool has_comments, uint8_t *data, int64_t *offsets) {
    int64_t size = offsets[0] = 0;
    for (int64_t i = 0; i < count; offsets[++i] = size) {
        bool comment = false;
        for (int64_t at = starts[i]; at < stops[i]; at++) {
            comment = text[at] != '\n' && (comment || (has_comments && text[at] == ';'));
            data[size] = text[at];
            size += text[at] > ' ' && text[at] <= '~' && !comment;
        }
    }
}
