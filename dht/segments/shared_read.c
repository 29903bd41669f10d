/* The reader of remote.py, for ranks that share memory: read the version, the slots, and the version again. */
#include "shared.h"

enum {
    UNLOCKED_TRIES = 8, /* then a reader takes the lock, so that writers cannot starve it */
    NO_TEXT_ROOM = -1
};

/* Copies a string to the end of a buffer, and rewrites its place. Returns false if the buffer is too small. */
static bool copy_out(const table_layout *layout, int32_t owner, uint64_t length, uint64_t *place, text_buffer *text) {
    if (!lies_in_heap(layout, *place, length)) return true; /* a torn read, which the version will show */
    text->wanted = text->size + length;
    if (text->wanted > text->room) return false;
    memcpy(text->data + text->size, string_at(layout, owner, *place), length);
    *place = text->size;
    text->size += length;
    return true;
}

/* One try, whose result counts only if no writer came meanwhile. It stays inside the windows whatever it reads. */
INLINE int try_to_read(const table_layout *layout, int K, int V, key_spot spot, const uint64_t *key,
                       const uint8_t *key_text, uint64_t *value, text_buffer *text) {
    segment_view view = view_of(layout, spot.segment, rows_at(layout, K, V, spot.owner, spot.segment), 0);
    uint64_t placed_key[STRING_KEY_WORDS];
    if (has_string_keys(layout, K)) {
        copy_words(placed_key, key, STRING_KEY_WORDS);
        placed_key[KEY_PLACE] = place_of_key(layout, &view, spot, key, key_text);
        key = placed_key;
    }
    int outcome = read_value(&view, K, V, seek(&view, K, V, key, spot.home), value);
    if (!has_string_values(layout, V)) return outcome;
    return copy_out(layout, spot.owner, value[VALUE_LENGTH], &value[VALUE_PLACE], text) ? outcome : NO_TEXT_ROOM;
}

INLINE int read_entry(const table_layout *layout, int K, int V, key_spot spot, const uint64_t *key,
                      const uint8_t *key_text, uint64_t *value, text_buffer *text) {
    int64_t *word = word_at(layout, spot.owner, spot.segment);
    int64_t text_size = has_string_values(layout, V) ? text->size : 0;
    for (int tries = 0;; tries++) {
        bool locking = tries == UNLOCKED_TRIES;
        int64_t before = UNLIKELY(locking) ? lock_word(word, false) : __atomic_load_n(word, __ATOMIC_ACQUIRE);
        int outcome = try_to_read(layout, K, V, spot, key, key_text, value, text);
        if (UNLIKELY(locking)) {
            unlock_word(word, before);
            return outcome;
        }
        __atomic_thread_fence(__ATOMIC_ACQUIRE);
        if (LIKELY(before != LOCKED && __atomic_load_n(word, __ATOMIC_RELAXED) == before)) return outcome;
        if (has_string_values(layout, V)) text->size = text_size;
    }
}

INLINE int64_t find_entries(const table_layout *layout, const entry_batch *batch, int K, int V, int64_t start,
                            int64_t stop, text_buffer *text) {
    key_spot spots[AHEAD];
    for (int64_t i = start - AHEAD; i < stop; i++) {
        key_spot *ahead = &spots[i & (AHEAD - 1)];
        if (i >= start) {
            const uint8_t *key_text = has_string_keys(layout, K) ? text_of(&batch->keys, i) : NULL;
            uint64_t *value = batch->before + i * V;
            int outcome = read_entry(layout, K, V, *ahead, words_of(&batch->keys, i), key_text, value, text);
            if (outcome == NO_TEXT_ROOM) return i;
            batch->outcomes[i] = outcome;
        }
        if (i + AHEAD < stop) {
            *ahead = locate(layout, K, words_of(&batch->keys, i + AHEAD));
            prefetch_home(layout, K, V, *ahead);
        }
    }
    return stop;
}

/* Returns the entry that it reached, which is less than `stop` if `text` ran out of room. */
int64_t shared_find(const table_layout *shared_layout, const entry_batch *shared_batch, int64_t start, int64_t stop,
                    text_buffer *text) {
    const table_layout layout = *shared_layout;
    const entry_batch batch = *shared_batch;
    WITH_SHAPE(&layout, return find_entries(&layout, &batch, K, V, start, stop, text));
}

/* `table[key]`. Returns the value's size, or -1 if the key is absent. A string longer than `room` is not copied. */
int64_t shared_find_one(const table_layout *layout, const char *key, int64_t key_size, void *value, int64_t room) {
    const int K = layout->key_words, V = layout->value_words;
    uint64_t spare[STRING_KEY_WORDS];
    uint64_t string_value[STRING_VALUE_WORDS];
    text_buffer text = {.data = value, .room = room};
    const uint64_t *words = words_of_key(layout, key, key_size, spare);
    uint64_t *into = layout->string_values ? string_value : value;
    int outcome = read_entry(layout, K, V, locate(layout, K, words), words, (const uint8_t *)key, into, &text);
    if (outcome == ABSENT) return -1;
    return layout->string_values ? (int64_t)string_value[VALUE_LENGTH] : 8 * V;
}

/* The same, where a key and a value are one word each. */
uint64_t shared_find_word(const table_layout *layout, uint64_t key, uint64_t otherwise) {
    uint64_t value;
    return read_entry(layout, 1, 1, locate(layout, 1, &key), &key, NULL, &value, NULL) == PRESENT ? value : otherwise;
}

static bool copy_strings_out(const table_layout *layout, int32_t rank, uint64_t *row, text_buffer *text) {
    uint64_t *value = row + layout->key_words;
    if (layout->string_keys && !copy_out(layout, rank, row[KEY_LENGTH], &row[KEY_PLACE], text)) return false;
    return !layout->string_values || copy_out(layout, rank, value[VALUE_LENGTH], &value[VALUE_PLACE], text);
}

/* Returns how many rows the segment has, or NO_TEXT_ROOM. */
INLINE int64_t export_segment(const table_layout *layout, int K, int V, int32_t rank, int64_t segment, uint64_t *rows,
                              text_buffer *text) {
    segment_view view = view_of(layout, segment, rows_at(layout, K, V, rank, segment), 0);
    int64_t count = 0;
    for (int64_t slot = 0; slot < view.slots; slot++) {
        const uint64_t *row = row_at(&view, K, V, slot);
        copy_words(rows + count * (K + V), row, K + V);
        count += !all_zero(row, K);
    }
    if (view.for_zero_key) rows[0] = 0;
    for (int64_t i = 0; text && i < count; i++)
        if (!copy_strings_out(layout, rank, rows + i * (K + V), text)) return NO_TEXT_ROOM;
    return count;
}

/* Copies out the rows of a rank's segments from `*segment` on, each segment under its lock, and returns how many
 * they are. It leaves `*segment` short of `stop` if `text` runs out of room. With no `text`, places stay. */
int64_t export_segments(const table_layout *layout, int32_t rank, int64_t *segment, int64_t stop, bool alone,
                        uint64_t *rows, text_buffer *text) {
    int64_t count = 0;
    for (; *segment < stop; ++*segment) {
        int64_t *word = word_at(layout, rank, *segment);
        int64_t before = alone ? 0 : lock_word(word, false);
        int64_t more;
        WITH_SHAPE(layout, more = export_segment(layout, K, V, rank, *segment, rows + count * (K + V), text));
        if (!alone) unlock_word(word, before);
        if (more == NO_TEXT_ROOM) break;
        count += more;
    }
    return count;
}
