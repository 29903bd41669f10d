/* Where the keys of a batch belong, and how many a part has. */
#include "segment.h"

/* Never zero, which would mark an empty slot. */
uint64_t hash_string(const uint8_t *text, int64_t length, uint64_t mask) {
    uint64_t hash = mix64(length + UINT64_C(0x9e3779b97f4a7c15));
    int64_t done = 0;
    for (; done + 8 <= length; done += 8) hash = mix64(hash ^ load64(text + done));
    uint64_t tail = 0;
    for (; done < length; done++) tail = tail << 8 | text[done];
    hash = mix64(hash ^ tail) & mask;
    return hash ? hash : 1;
}

/* Writes each string's words as a key, with no place yet. */
void hash_strings(const uint8_t *text, const int64_t *offsets, int64_t count, uint64_t mask, uint64_t *keys) {
    for (int64_t i = 0; i < count; i++) {
        uint64_t *key = keys + i * STRING_KEY_WORDS;
        key[KEY_LENGTH] = offsets[i + 1] - offsets[i];
        key[KEY_HASH] = hash_string(text + offsets[i], key[KEY_LENGTH], mask);
        key[KEY_PLACE] = NOWHERE;
    }
}

void key_owners(const table_layout *layout, const entry_batch *batch, int64_t count, int32_t *owners) {
    WITH_WORDS(layout->key_words, {
        for (int64_t i = 0; i < count; i++)
            owners[i] = scale(key_hash(layout, W, words_of(&batch->keys, i)), layout->ranks);
    });
}

/* Writes each entry's key, and its value if the batch has any, as the next row of its owner. */
void rows_by_owner(const table_layout *layout, const entry_batch *batch, int64_t count, const int32_t *owners,
                   int64_t *cursors, uint64_t *rows) {
    const batch_column keys = batch->keys, values = batch->values;
    WITH_SHAPE(layout, {
        for (int64_t i = 0; i < count; i++) {
            uint64_t *row = rows + cursors[owners[i]]++ * (values.words ? K + V : K);
            copy_words(row, words_of(&keys, i), K);
            if (values.words) copy_words(row + K, words_of(&values, i), V);
        }
    });
}

/* Each entry's segment, numbered through all the ranks. */
void key_segments(const table_layout *layout, const entry_batch *batch, const int64_t *entries, int64_t count,
                  int32_t *segments) {
    WITH_WORDS(layout->key_words, {
        for (int64_t i = 0; i < count; i++) {
            key_spot spot = locate(layout, W, words_of(&batch->keys, entries[i]));
            segments[i] = spot.owner * (layout->segments + 1) + spot.segment;
        }
    });
}

int64_t keys_in_part(const void *part, int64_t segments) {
    const int64_t *words = part;
    int64_t keys = 0;
    for (int64_t segment = 0; segment < segments; segment++) keys += keys_in(words[segment]);
    return keys;
}
