/* Extends a contig's end base by base, by the votes of the reads that were recruited to it.
 *
 * A read that hangs over the end is laid there at once. A mate is laid as soon as the walk spells one of its
 * probes, if that is where the insert size expects it and all of it so far fits. No choice depends on the
 * order of the reads. */
#include <stdlib.h>

#include "packed.h"

enum {
    TAIL = 300,        /* bases of the contig that a walk looks back on */
    PROBE_LENGTH = 12, /* the least overlap of a mate: among the few reads of one end, chance gives none */
    PROBES = 12,       /* of a read, end to end from its start */
    CHAINS = 4096,     /* of the index of probes */
    NONE = -1,

    GOOD_VOTE = 3, /* and a base of low quality has 1 */
    TWO_READS = GOOD_VOTE + 1,
    FORK_SHARE = 4,   /* a second base makes a fork if it has one part in so many of the first one's votes */
    REACH_MARGIN = 8, /* by so many bases must reads reach further back to overrule others */
    DOUBT = 10,       /* what a base adds that has no good vote. Each other base takes off 1, */
    MOST_DOUBT = 30,  /* and above this the walk has run into a read's poor tail */
};

typedef struct {
    const uint8_t *packed;
    recruit given;
    bool is_laid;
    int32_t start; /* once it is laid */
    int32_t cost;  /* of its mismatches so far */
} walker_read;

typedef struct {
    uint32_t bases;
    int32_t next; /* in its chain. Probe p belongs to read p / PROBES. */
} probe;

typedef struct {
    uint8_t storage[TAIL + LONGEST_EXTENSION];
    uint8_t *bases; /* by position: the contig's are at -tail to -1 */
    int32_t tail;
    walker_read *reads;
    int32_t read_count;
    int32_t *laid; /* the numbers of the reads that are laid */
    int32_t laid_count;
    probe *probes;
    int32_t chains[CHAINS];
} walk;

/* What the laid reads say about one position, for each base. */
typedef struct {
    int32_t votes[4];
    int32_t reach[4];        /* how far back the earliest read with a good vote starts, */
    int32_t second_reach[4]; /* and the next */
} ballot;

INLINE unsigned code_of(const walker_read *read, int32_t at) {
    return strand_code_at(read->packed, read->given.length, read->given.flipped, at);
}

INLINE uint32_t push_base(uint32_t bases, unsigned base) { return (bases << 2 | base) & low_bits(2 * PROBE_LENGTH); }

INLINE int32_t *chain_of(walk *self, uint32_t bases) { return &self->chains[mix64(bases) % CHAINS]; }

static void copy_tail(walk *self, const uint8_t *contig, int64_t length, bool is_right_end) {
    self->bases = self->storage + TAIL;
    self->tail = (int32_t)MIN(length, TAIL);
    for (int32_t back = 0; back < self->tail; back++) {
        unsigned base = is_right_end ? base_of_letter(contig[length - 1 - back]) : 3 - base_of_letter(contig[back]);
        self->bases[-1 - back] = (uint8_t)base;
    }
}

static void index_probes(walk *self, int32_t number) {
    const walker_read *read = &self->reads[number];
    const int32_t count = MIN(PROBES, read->given.length / PROBE_LENGTH);
    for (int32_t i = 0; i < count; i++) {
        uint32_t bases = 0;
        for (int32_t at = 0; at < PROBE_LENGTH; at++)
            bases = push_base(bases, code_of(read, i * PROBE_LENGTH + at) & BASE_BITS);
        int32_t *chain = chain_of(self, bases);
        self->probes[number * PROBES + i] = (probe){bases, *chain};
        *chain = number * PROBES + i;
    }
}

/* Lays a read from `start`, if it fits the bases before `position`. */
static void try_to_lay(walk *self, int32_t number, int32_t start, int32_t position) {
    walker_read *read = &self->reads[number];
    const int32_t from = MAX(start, -self->tail);
    int32_t cost = 0;
    for (int32_t at = from; at < position; at++) cost += mismatch_cost(code_of(read, at - start), self->bases[at]);
    if (cost > allowance(position - from)) return;
    read->is_laid = true;
    read->start = start;
    read->cost = cost;
    self->laid[self->laid_count++] = number;
}

/* Tries the mates that have the last bases before `position` as a probe. */
static void lay_mates(walk *self, uint32_t last_bases, int32_t position) {
    for (int32_t at = *chain_of(self, last_bases); at != NONE; at = self->probes[at].next) {
        const walker_read *read = &self->reads[at / PROBES];
        const int32_t start = position - (at % PROBES + 1) * PROBE_LENGTH;
        const bool is_expected = start >= read->given.earliest && start <= read->given.latest;
        if (self->probes[at].bases == last_bases && !read->is_laid && is_expected)
            try_to_lay(self, at / PROBES, start, position);
    }
}

/* Lays the reads that overlap the contig. Returns its last bases, as a probe has them. */
static uint32_t lay_on_tail(walk *self) {
    self->laid_count = 0;
    memset(self->chains, NONE, sizeof self->chains);
    for (int32_t number = 0; number < self->read_count; number++) {
        const recruit *given = &self->reads[number].given;
        if (given->earliest == given->latest) try_to_lay(self, number, given->earliest, 0);
        else index_probes(self, number);
    }
    uint32_t last_bases = 0;
    for (int32_t at = -self->tail; at < 0; at++) {
        last_bases = push_base(last_bases, self->bases[at]);
        if (at + 1 + self->tail >= PROBE_LENGTH) lay_mates(self, last_bases, at + 1);
    }
    /* A mate was tried on the bases up to its probe. Now that all are there, it must fit the rest too. */
    const int32_t tried = self->laid_count;
    self->laid_count = 0;
    for (int32_t i = 0; i < tried; i++) {
        walker_read *read = &self->reads[self->laid[i]];
        read->is_laid = false;
        if (read->start + read->given.length > 0) try_to_lay(self, self->laid[i], read->start, 0);
    }
    return last_bases;
}

static ballot take_votes(const walk *self, int32_t position) {
    ballot result = {0};
    for (int32_t i = 0; i < self->laid_count; i++) {
        const walker_read *read = &self->reads[self->laid[i]];
        const int32_t reach = position - read->start;
        if (reach >= read->given.length) continue;
        const unsigned code = code_of(read, reach);
        const unsigned base = code & BASE_BITS;
        if (code & CODE_BREAK) continue;
        if (code & CODE_LOW_QUALITY) {
            result.votes[base]++;
            continue;
        }
        result.votes[base] += GOOD_VOTE;
        result.second_reach[base] = MAX(result.second_reach[base], MIN(reach, result.reach[base]));
        result.reach[base] = MAX(result.reach[base], reach);
    }
    return result;
}

/* The base with the most votes, other than `except`. */
INLINE int leader(const ballot *cast, int except) {
    int best = except == 0;
    for (int base = 0; base < 4; base++)
        if (base != except && cast->votes[base] > cast->votes[best]) best = base;
    return best;
}

INLINE bool is_fork(const ballot *cast, int first, int second) {
    const int32_t most = cast->votes[first];
    const int32_t next = cast->votes[second];
    return next == most || (next > TWO_READS && next * FORK_SHARE >= most);
}

/* Reads that were laid on the wrong copy of a short repeat start inside it, and the right ones before it. */
INLINE bool overrules(const ballot *cast, int base, int other) {
    return cast->second_reach[base] >= cast->reach[other] + REACH_MARGIN;
}

/* Takes off the reads that have ended or no longer fit. At a fork, one good mismatch is too many. */
static void review_reads(walk *self, int32_t position, bool at_fork) {
    int32_t kept = 0;
    for (int32_t i = 0; i < self->laid_count; i++) {
        walker_read *read = &self->reads[self->laid[i]];
        const int32_t reach = position - read->start;
        if (reach >= read->given.length) continue; /* it stays marked, so that it is not laid again */
        const int cost = mismatch_cost(code_of(read, reach), self->bases[position]);
        read->cost += cost;
        if (read->cost > allowance(reach) || (at_fork && cost == GOOD_MISMATCH)) read->is_laid = false;
        else self->laid[kept++] = self->laid[i];
    }
    self->laid_count = kept;
}

/* Out of a deep contig, one read alone is more likely a chimera than all that there is. */
static walk_result extend(walk *self, bool is_deep) {
    const int32_t least_votes = is_deep ? TWO_READS : 1;
    uint32_t last_bases = lay_on_tail(self);
    walk_result result = {.reason = WALK_LONGEST};
    int32_t doubt = 0;
    for (int32_t position = 0; position < LONGEST_EXTENSION; position++) {
        const ballot cast = take_votes(self, position);
        int base = leader(&cast, NONE);
        const int second = leader(&cast, base);
        if (cast.votes[base] < least_votes) {
            result.reason = WALK_NO_READS;
            break;
        }
        const bool at_fork = is_fork(&cast, base, second);
        if (at_fork && overrules(&cast, second, base)) {
            base = second;
        } else if (at_fork && !overrules(&cast, base, second)) {
            result.reason = WALK_FORK;
            break;
        }
        doubt = cast.votes[base] < GOOD_VOTE ? doubt + DOUBT : MAX(doubt - 1, 0);
        if (doubt > MOST_DOUBT) {
            result.reason = WALK_DOUBTFUL;
            break;
        }
        self->bases[position] = (uint8_t)base;
        if (doubt == 0) result.length = position + 1;
        if (result.trusted == position && cast.votes[base] >= TWO_READS) result.trusted++;
        review_reads(self, position, at_fork);
        last_bases = push_base(last_bases, base);
        lay_mates(self, last_bases, position + 1);
    }
    result.trusted = MIN(result.trusted, result.length);
    return result;
}

/* Walks out of each of `ends`, with the recruits from first_recruits[i] to first_recruits[i + 1], and writes the
 * letters to row i of `extensions`. Returns false if memory ran out. */
bool walk_ends(const uint8_t *letters, const int64_t *contig_offsets, const int64_t *ends, const bool *is_deep,
               const int64_t *first_recruits, int64_t count, const uint8_t *packed, const int64_t *offsets,
               const void *recruits, uint8_t *extensions, void *results) {
    int64_t most = 1;
    for (int64_t i = 0; i < count; i++) most = MAX(most, first_recruits[i + 1] - first_recruits[i]);
    walk self;
    self.reads = malloc(most * sizeof(walker_read));
    self.laid = malloc(most * sizeof(int32_t));
    self.probes = malloc(most * PROBES * sizeof(probe));
    const bool has_memory = self.reads && self.laid && self.probes;

    for (int64_t i = 0; has_memory && i < count; i++) {
        const int64_t *bounds = contig_offsets + ends[i] / 2;
        copy_tail(&self, letters + bounds[0], bounds[1] - bounds[0], ends[i] % 2);
        self.read_count = (int32_t)(first_recruits[i + 1] - first_recruits[i]);
        for (int32_t number = 0; number < self.read_count; number++) {
            const int64_t row = first_recruits[i] + number;
            const recruit given = ((const recruit *)recruits)[row];
            self.reads[number] = (walker_read){.packed = packed + offsets[row], .given = given};
        }
        const walk_result result = extend(&self, is_deep[i]);
        for (int32_t at = 0; at < result.length; at++)
            extensions[i * LONGEST_EXTENSION + at] = letter_of_base(self.bases[at]);
        ((walk_result *)results)[i] = result;
    }
    free(self.reads);
    free(self.laid);
    free(self.probes);
    return has_memory;
}
