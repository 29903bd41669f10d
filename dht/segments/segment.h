/* Where a key belongs, and what one entry of a batch does to its segment. Both transports run this code.
 *
 * Probing is linear, and wraps round inside the segment. A key of all zeros marks an empty slot, so the real
 * zero key lives in a tiny segment of its own, spelled as the key 1. One slot of a segment is always empty.
 *
 * K and V are the words of a key and of a value. They are arguments so that they can be constants. */
#pragma once
#include "kernels.h"

/* Runs a statement with `K` and `V` set, as compile-time constants for the commonest shape. */
#define WITH_SHAPE(layout, ...)                                                                     \
    do {                                                                                            \
        if ((layout)->key_words == 1 && (layout)->value_words == 1) {                               \
            const int K = 1, V = 1;                                                                 \
            __VA_ARGS__;                                                                            \
        } else {                                                                                    \
            const int K = (layout)->key_words, V = (layout)->value_words;                           \
            __VA_ARGS__;                                                                            \
        }                                                                                           \
    } while (0)

enum { NO_END = -1 }; /* a search that ran out of slots */

typedef struct {
    int32_t owner;
    int32_t home; /* the slot where the search starts */
    int64_t segment;
} key_spot;

/* A segment's slots from `first` to `stop`: in the window itself, or a copy. */
typedef struct {
    uint64_t *rows;
    int64_t first, stop;
    int64_t slots;     /* of the whole segment */
    int64_t keys;      /* of the whole segment */
    bool for_zero_key;
    bool changed;
} segment_view;

/* What an entry brings, and where the value that it finds goes. */
typedef struct {
    const uint64_t *key, *value, *expected;
    uint64_t *before;
} entry;

/* combine.c */
void combine_values(const entry_batch *batch, uint64_t *stored, const uint64_t *arriving);

/* keys.c */
uint64_t hash_string(const uint8_t *text, int64_t length, uint64_t mask);

INLINE bool has_string_keys(const table_layout *layout, int K) { return K == STRING_KEY_WORDS && layout->string_keys; }

INLINE bool has_string_values(const table_layout *layout, int V) {
    return V == STRING_VALUE_WORDS && layout->string_values;
}

INLINE int64_t cells_for(int64_t length) { return (length + CELL_BYTES - 1) / CELL_BYTES; }

/* Whether a string lies inside the heap. One that was read while its slot was being written may not. */
INLINE bool lies_in_heap(const table_layout *layout, uint64_t place, uint64_t length) {
    uint64_t cells = layout->heap_cells;
    return place <= cells && length <= (cells - place) * CELL_BYTES;
}

INLINE int64_t keys_in(int64_t word) { return word & low_bits(COUNT_BITS); }

/* The word that a writer leaves behind. The version wraps round below the sign bit, so it is never LOCKED. */
INLINE int64_t next_word(int64_t word, const segment_view *view) {
    if (!view->changed) return word;
    uint64_t version = ((uint64_t)word >> COUNT_BITS) + 1;
    return (version << COUNT_BITS | view->keys) & INT64_MAX;
}

INLINE int64_t slots_in(const table_layout *layout, int64_t segment) {
    return segment == layout->segments ? ZERO_KEY_SLOTS : layout->segment_slots;
}

INLINE uint64_t key_hash(const table_layout *layout, int K, const uint64_t *key) {
    return hash_words(key, has_string_keys(layout, K) ? 1 : K);
}

/* The owner is the same in every table. The segment depends on the table's seed: otherwise, keys that come in
 * the order of another table would crowd into a few segments. */
INLINE key_spot locate(const table_layout *layout, int K, const uint64_t *key) {
    uint64_t hash = key_hash(layout, K, key);
    uint64_t spread = (hash ^ layout->seed) * (layout->seed | 1);
    key_spot spot = {.owner = scale(hash, layout->ranks)};
    if (UNLIKELY(all_zero(key, K))) {
        spot.segment = layout->segments;
    } else {
        spot.segment = scale(spread, layout->segments);
        uint64_t remainder = spread * layout->segments; /* how far into its segment's share the hash lies */
        spot.home = scale(remainder, layout->segment_slots);
    }
    return spot;
}

INLINE segment_view view_of(const table_layout *layout, int64_t segment, uint64_t *rows, int64_t word) {
    int64_t slots = slots_in(layout, segment);
    return (segment_view){
        .rows = rows,
        .stop = slots,
        .slots = slots,
        .keys = keys_in(word),
        .for_zero_key = segment == layout->segments,
    };
}

INLINE uint64_t *row_at(const segment_view *view, int K, int V, int64_t slot) {
    return view->rows + (slot - view->first) * (K + V);
}

INLINE int64_t slot_after(const segment_view *view, int64_t slot) { return slot + 1 == view->slots ? 0 : slot + 1; }

/* The slot that holds the key, or else the empty one where it belongs. NO_END if the view has neither. */
INLINE int64_t seek(const segment_view *view, int K, int V, const uint64_t *key, int64_t home) {
    if (UNLIKELY(view->for_zero_key)) return 0;
    for (int64_t slot = home; slot < view->stop; slot++) {
        const uint64_t *row = row_at(view, K, V, slot);
        if (same_words(row, key, K) | all_zero(row, K)) return slot;
    }
    for (int64_t slot = view->first; slot < home; slot++) {
        const uint64_t *row = row_at(view, K, V, slot);
        if (same_words(row, key, K) | all_zero(row, K)) return slot;
    }
    return NO_END;
}

/* For string keys: the next slot, `*step` or more after the home, with the key's hash and length. NULL if an
 * empty slot comes first. Only its bytes in the heap can tell whether it is the same key. */
INLINE const uint64_t *next_candidate(const table_layout *layout, const segment_view *view, const uint64_t *key,
                                      int64_t home, int64_t *step) {
    while (*step < view->stop - view->first) {
        int64_t slot = home + (*step)++;
        const uint64_t *row = row_at(view, STRING_KEY_WORDS, layout->value_words,
                                     slot < view->slots ? slot : slot - view->slots);
        if (!row[KEY_HASH]) break;
        if (row[KEY_HASH] == key[KEY_HASH] && row[KEY_LENGTH] == key[KEY_LENGTH]) return row;
    }
    return NULL;
}

/* Empties a slot and moves back the rows that probed past it, so that no tombstone is needed. */
INLINE void close_gap(const table_layout *layout, segment_view *view, int K, int V, int64_t gap) {
    for (int64_t slot = slot_after(view, gap);; slot = slot_after(view, slot)) {
        const uint64_t *row = row_at(view, K, V, slot);
        if (all_zero(row, K)) break;
        int64_t home = locate(layout, K, row).home;
        bool stays = gap < slot ? gap < home && home <= slot : gap < home || home <= slot;
        if (stays) continue;
        copy_words(row_at(view, K, V, gap), row, K + V);
        gap = slot;
    }
    memset(row_at(view, K, V, gap), 0, 8 * (size_t)(K + V));
}

INLINE bool value_lacks_room(const table_layout *layout, int V, const uint64_t *value) {
    return has_string_values(layout, V) && value[VALUE_PLACE] == (uint64_t)NOWHERE;
}

INLINE int create(const table_layout *layout, segment_view *view, int K, int V, uint64_t *row, entry given) {
    if (UNLIKELY(view->keys + 1 == view->slots)) return NO_SLOT;
    if (has_string_keys(layout, K) && given.key[KEY_PLACE] == (uint64_t)NOWHERE) return NO_STRING_ROOM;
    if (value_lacks_room(layout, V, given.value)) return NO_STRING_ROOM;
    copy_words(row, given.key, K);
    copy_words(row + K, given.value, V);
    row[0] |= view->for_zero_key;
    view->keys++;
    view->changed = true;
    return CREATED;
}

/* Applies one entry, for a writer that has the segment to itself, and returns the outcome.
 * A string key is matched by its three words, so its place must be that of the stored key, if there is one. */
INLINE int apply(const table_layout *layout, const entry_batch *batch, segment_view *view, int K, int V,
                 int64_t home, entry given) {
    int64_t slot = seek(view, K, V, given.key, home);
    uint64_t *row = row_at(view, K, V, slot);
    uint64_t *stored = row + K;
    if (all_zero(row, K)) return batch->operation >= OP_REPLACE ? create(layout, view, K, V, row, given) : ABSENT;

    if (given.before) copy_words(given.before, stored, V);
    switch (batch->operation) {
    case OP_KEEP:
        return PRESENT;
    case OP_REMOVE:
        close_gap(layout, view, K, V, slot);
        view->keys--;
        break;
    case OP_COMPARE_SWAP:
        if (!same_words(stored, given.expected, V)) return PRESENT;
        copy_words(stored, given.value, V);
        break;
    case OP_REPLACE:
        if (value_lacks_room(layout, V, given.value)) return NO_STRING_ROOM;
        copy_words(stored, given.value, V);
        break;
    default:
        combine_values(batch, stored, given.value);
    }
    view->changed = true;
    return PRESENT;
}

/* Copies out the value in a slot, or zeros for an empty slot or NO_END. Returns PRESENT or ABSENT. */
INLINE int read_value(const segment_view *view, int K, int V, int64_t slot, uint64_t *value) {
    const uint64_t *row = row_at(view, K, V, MAX(slot, view->first));
    uint64_t present = slot != NO_END && !all_zero(row, K);
    for (int i = 0; i < V; i++) value[i] = row[K + i] & -present;
    return present ? PRESENT : ABSENT;
}

INLINE uint64_t *words_of(const batch_column *column, int64_t i) { return column->words + i * column->step; }

INLINE const uint8_t *text_of(const batch_column *column, int64_t i) { return column->text + column->offsets[i]; }

INLINE entry entry_of(const entry_batch *batch, int V, int64_t i) {
    return (entry){
        .key = words_of(&batch->keys, i),
        .value = words_of(&batch->values, i),
        .expected = words_of(&batch->expected, i),
        .before = batch->before ? batch->before + i * V : NULL,
    };
}
