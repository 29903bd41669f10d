/* The writer of remote.py and strings.py, for ranks that share memory: lock a segment, change it, unlock it. */
#include "shared.h"

#include <sched.h>
#include <time.h>

enum {
    CHUNK = 1024,       /* entries that are grouped by segment at a time; their spots fit the first cache */
    BUCKETS = 2 * CHUNK,
    SPINS = 200,        /* longer than a running holder needs */
    YIELDS = 1000,      /* then the holder has lost its core, and needs ours */
    NAP_NANOSECONDS = 100000
};

int64_t wait_for_word(int64_t *word) {
    for (int64_t attempt = 0;; attempt++) {
        if (__atomic_load_n(word, __ATOMIC_RELAXED) != LOCKED) {
            int64_t before = __atomic_exchange_n(word, LOCKED, __ATOMIC_ACQUIRE);
            if (before != LOCKED) return before;
        }
        if (attempt < SPINS) pause_briefly();
        else if (attempt < SPINS + YIELDS) sched_yield();
        else nanosleep(&(struct timespec){.tv_nsec = NAP_NANOSECONDS}, NULL);
    }
}

/* The one segment that a writer holds. It keeps it while its entries stay there, and never waits meanwhile. */
typedef struct {
    bool alone;
    int64_t *word; /* NULL while it holds none */
    int64_t before;
    segment_view view;
} holder;

INLINE void leave(holder *held) {
    if (held->word) unlock_word(held->word, next_word(held->before, &held->view));
    held->word = NULL;
}

INLINE void enter(holder *held, const table_layout *layout, int K, int V, key_spot spot) {
    int64_t *word = word_at(layout, spot.owner, spot.segment);
    if (word == held->word) return;
    leave(held);
    held->word = word;
    held->before = lock_word(word, held->alone);
    held->view = view_of(layout, spot.segment, rows_at(layout, K, V, spot.owner, spot.segment), held->before);
}

/* Strings. A heap has a lock of its own, which is taken only after the segment's is given up. */

static int64_t store_string(holder *held, const table_layout *layout, int32_t owner, const uint8_t *text,
                            int64_t length) {
    heap_header *header = (heap_header *)layout->heaps[owner];
    int64_t place = NOWHERE;
    leave(held);
    lock_word(&header->lock, held->alone);
    heap_take(header, (uint64_t *)(header + 1), 0, layout->heap_cells, true, &length, 1, &place);
    unlock_word(&header->lock, 0);
    if (place != NOWHERE) memcpy(string_at(layout, owner, place), text, length);
    return place;
}

static void free_string(holder *held, const table_layout *layout, int32_t owner, int64_t place, int64_t length) {
    heap_header *header = (heap_header *)layout->heaps[owner];
    if (place == NOWHERE) return;
    leave(held);
    lock_word(&header->lock, held->alone);
    heap_give_back(header, (uint64_t *)(header + 1), &place, &length, 1);
    unlock_word(&header->lock, 0);
}

/* An entry with strings, while it is being written. */
typedef struct {
    entry given;                           /* its strings' words point into the three arrays below */
    uint64_t key[STRING_KEY_WORDS];
    uint64_t value[STRING_VALUE_WORDS];
    uint64_t displaced[STRING_VALUE_WORDS];
    const uint8_t *key_text;
    int64_t new_key_place;
} string_entry;

static int try_string_entry(holder *held, const table_layout *layout, const entry_batch *batch, key_spot spot,
                            string_entry *own) {
    enter(held, layout, layout->key_words, layout->value_words, spot);
    if (layout->string_keys) {
        int64_t place = place_of_key(layout, &held->view, spot, own->key, own->key_text);
        own->key[KEY_PLACE] = place == NOWHERE ? own->new_key_place : place;
    }
    return apply(layout, batch, &held->view, layout->key_words, layout->value_words, spot.home, own->given);
}

static void free_spare_strings(holder *held, const table_layout *layout, int operation, int32_t owner,
                               const string_entry *own, int outcome) {
    bool removed = outcome == PRESENT && operation == OP_REMOVE;
    bool replaced = outcome == PRESENT && operation == OP_REPLACE;
    if (layout->string_keys) {
        if (removed) free_string(held, layout, owner, own->key[KEY_PLACE], own->key[KEY_LENGTH]);
        if (outcome != CREATED) free_string(held, layout, owner, own->new_key_place, own->key[KEY_LENGTH]);
    }
    if (layout->string_values) {
        if (removed || replaced)
            free_string(held, layout, owner, own->displaced[VALUE_PLACE], own->displaced[VALUE_LENGTH]);
        if (outcome != CREATED && !replaced)
            free_string(held, layout, owner, own->value[VALUE_PLACE], own->value[VALUE_LENGTH]);
    }
}

/* Tries entry i with no new strings, which is enough for most, and else stores one more and tries again. */
static int write_string_entry(holder *held, const table_layout *layout, const entry_batch *batch, key_spot spot,
                              int64_t i) {
    string_entry own = {.given = entry_of(batch, layout->value_words, i), .new_key_place = NOWHERE};
    if (layout->string_keys) {
        copy_words(own.key, own.given.key, STRING_KEY_WORDS);
        own.key_text = text_of(&batch->keys, i);
        own.given.key = own.key;
    }
    if (layout->string_values) {
        own.value[VALUE_LENGTH] = batch->operation == OP_REMOVE ? 0 : own.given.value[VALUE_LENGTH];
        own.value[VALUE_PLACE] = NOWHERE;
        own.given.value = own.value;
        own.given.before = own.displaced;
    }
    int outcome = try_string_entry(held, layout, batch, spot, &own);
    if (outcome == NO_STRING_ROOM && layout->string_values) {
        const uint8_t *text = text_of(&batch->values, i);
        own.value[VALUE_PLACE] = store_string(held, layout, spot.owner, text, own.value[VALUE_LENGTH]);
        outcome = try_string_entry(held, layout, batch, spot, &own);
    }
    if (outcome == NO_STRING_ROOM && layout->string_keys && own.key[KEY_PLACE] == (uint64_t)NOWHERE) {
        own.new_key_place = store_string(held, layout, spot.owner, own.key_text, own.key[KEY_LENGTH]);
        outcome = try_string_entry(held, layout, batch, spot, &own);
    }
    free_spare_strings(held, layout, batch->operation, spot.owner, &own, outcome);
    return outcome;
}

/* Batches. */

/* Orders a chunk so that a segment's entries follow each other, as given. A hot key then costs one lock for
 * the whole chunk. Two segments that share a bucket may be cut into several runs, which does no harm. */
static void group_by_segment(const table_layout *layout, const key_spot *spots, int count, int16_t *order) {
    int16_t latest[BUCKETS] = {0}; /* the last entry so far of the run in each bucket */
    int16_t next[CHUNK];           /* the next entry of the same run; 0 at its end */
    int16_t leaders[CHUNK];        /* the first entry of each run */
    int runs = 0;
    for (int i = 0; i < count; i++) {
        int16_t *bucket = &latest[(spots[i].owner * layout->segments + spots[i].segment) & (BUCKETS - 1)];
        key_spot other = spots[*bucket];
        bool joins = *bucket < i && other.segment == spots[i].segment && other.owner == spots[i].owner;
        if (joins && !next[*bucket]) next[*bucket] = i;
        else leaders[runs++] = i;
        next[i] = 0;
        *bucket = i;
    }
    for (int run = 0; run < runs; run++) {
        *order++ = leaders[run];
        for (int i = next[leaders[run]]; i; i = next[i]) *order++ = i;
    }
}

INLINE void prefetch_for_write(const table_layout *layout, int K, int V, key_spot spot, bool alone) {
    prefetch_home(layout, K, V, spot);
    if (!alone) prefetch_to_write(word_at(layout, spot.owner, spot.segment));
}

INLINE void write_chunk(const table_layout *layout, const entry_batch *batch, int K, int V, int64_t first, int count,
                        bool alone) {
    key_spot spots[CHUNK];
    int16_t order[CHUNK];
    for (int i = 0; i < count; i++) {
        spots[i] = locate(layout, K, words_of(&batch->keys, first + i));
        order[i] = i;
    }
    if (!alone && count > 1) group_by_segment(layout, spots, count, order);

    bool has_strings = has_string_keys(layout, K) || has_string_values(layout, V);
    holder held = {.alone = alone};
    for (int turn = 0; turn < MIN(AHEAD, count); turn++) prefetch_for_write(layout, K, V, spots[order[turn]], alone);
    for (int turn = 0; turn < count; turn++) {
        if (turn + AHEAD < count) prefetch_for_write(layout, K, V, spots[order[turn + AHEAD]], alone);
        key_spot spot = spots[order[turn]];
        int64_t i = first + order[turn];
        if (has_strings && !batch->placed) {
            batch->outcomes[i] = write_string_entry(&held, layout, batch, spot, i);
        } else {
            enter(&held, layout, K, V, spot);
            batch->outcomes[i] = apply(layout, batch, &held.view, K, V, spot.home, entry_of(batch, V, i));
        }
    }
    leave(&held);
}

void shared_write(const table_layout *shared_layout, const entry_batch *shared_batch, int64_t start, int64_t stop,
                  bool alone) {
    /* Private copies: the compiler then knows that no store to a slot changes them. */
    const table_layout layout = *shared_layout;
    const entry_batch batch = *shared_batch;
    for (int64_t first = start; first < stop; first += CHUNK) {
        int count = MIN(CHUNK, stop - first);
        if (alone) WITH_SHAPE(&layout, write_chunk(&layout, &batch, K, V, first, count, true));
        else WITH_SHAPE(&layout, write_chunk(&layout, &batch, K, V, first, count, false));
    }
}

/* `table[key] = value` and `del table[key]`, as a batch of one. Returns the outcome. */
int shared_write_one(const table_layout *layout, int operation, const char *key, int64_t key_size,
                     const char *value, int64_t value_size) {
    const int64_t at_start = 0;
    uint64_t spare[STRING_KEY_WORDS];
    uint64_t string_value[STRING_VALUE_WORDS] = {[VALUE_LENGTH] = value_size};
    uint64_t *key_words = (uint64_t *)words_of_key(layout, key, key_size, spare);
    uint64_t *value_words = layout->string_values ? string_value : (uint64_t *)value;
    uint8_t outcome;
    entry_batch batch = {
        .operation = operation,
        .keys = {.words = key_words, .text = (const uint8_t *)key, .offsets = &at_start},
        .values = {.words = value_words, .text = (const uint8_t *)value, .offsets = &at_start},
        .outcomes = &outcome,
    };
    shared_write(layout, &batch, 0, 1, false);
    return outcome;
}

/* `table[key] = value`, where both are one word. */
int shared_put_word(const table_layout *layout, uint64_t key, uint64_t value) {
    const entry_batch batch = {.operation = OP_REPLACE};
    key_spot spot = locate(layout, 1, &key);
    holder held = {0};
    enter(&held, layout, 1, 1, spot);
    int outcome = apply(layout, &batch, &held.view, 1, 1, spot.home, (entry){.key = &key, .value = &value});
    leave(&held);
    return outcome;
}
