/* One rank's part of a hash table: open addressing with linear probing, hashed and prefetched in batches.
 *
 * A slot is a row of 64-bit words, the key's and then the value's. A key of all zeros marks an empty slot,
 * so the real zero key lives apart, in one extra slot after the last, whose first word is 1 when it is
 * there. The owner is chosen by the high half of a key's hash, and the home slot by the low half. */
#include "kernels.h"

enum { AHEAD = 16 }; /* how many keys' home slots are on their way from memory */

INLINE int64_t home_of(const uint64_t *key, int words, int64_t capacity) {
    uint64_t hash = hash_words(key, words);
    return all_zero(key, words) ? capacity : (int64_t)scale(hash << 32 | hash >> 32, capacity);
}

INLINE int64_t after(int64_t slot, int64_t capacity) { return slot + 1 == capacity ? 0 : slot + 1; }

/* The slot that holds the key, or else the empty one where it belongs. */
INLINE int64_t seek(slot_layout layout, int words, const uint64_t *slots, const uint64_t *key, int64_t slot) {
    if (UNLIKELY(slot == layout.capacity)) return slot;
    for (;; slot = after(slot, layout.capacity)) {
        const uint64_t *row = slots + slot * layout.row_words;
        if (same_words(row, key, words) | all_zero(row, words)) return slot;
    }
}

/* Runs a statement for each `key`, number `i`, with its `home` slot already in cache. */
#define FOR_EACH_KEY(keys, stride, ...)                                                             \
    WITH_WORDS(layout.key_words, {                                                                  \
        int64_t homes[AHEAD];                                                                       \
        for (int64_t i = -AHEAD; i < count; i++) {                                                  \
            int64_t *entry = &homes[i & (AHEAD - 1)];                                               \
            int64_t home = i < 0 ? 0 : *entry;                                                      \
            if (i + AHEAD < count) {                                                                \
                *entry = home_of((keys) + (i + AHEAD) * (stride), W, layout.capacity);              \
                __builtin_prefetch(slots + *entry * layout.row_words);                              \
                __builtin_prefetch((const char *)(slots + *entry * layout.row_words) + 48);         \
            }                                                                                       \
            if (i < 0) continue;                                                                    \
            const uint64_t *key = (keys) + i * (stride);                                            \
            __VA_ARGS__;                                                                            \
        }                                                                                           \
    })

void hash_rows(const uint64_t *rows, int key_words, int row_words, int64_t count, uint64_t *hashes) {
    WITH_WORDS(key_words, for (int64_t i = 0; i < count; i++) hashes[i] = hash_words(rows + i * row_words, W));
}

void hash_owners(const uint64_t *rows, int key_words, int row_words, int64_t count, int32_t ranks,
                 int32_t *owners) {
    WITH_WORDS(key_words, for (int64_t i = 0; i < count; i++)
                              owners[i] = (int32_t)scale(hash_words(rows + i * row_words, W), ranks));
}

void slots_home(slot_layout layout, const uint64_t *keys, int64_t count, int64_t *homes) {
    WITH_WORDS(layout.key_words,
               for (int64_t i = 0; i < count; i++) homes[i] = home_of(keys + i * W, W, layout.capacity));
}

/* Inserts rows until a new key finds no `room` left, and returns how many it went through. A key that is
 * already there has its slot written to `met`; a new one, SLOT_ABSENT. */
int64_t slots_insert(slot_layout layout, uint64_t *slots, const uint64_t *rows, int64_t count, int64_t *room,
                     int64_t *met) {
    FOR_EACH_KEY(rows, layout.row_words, {
        int64_t slot = seek(layout, W, slots, key, home);
        uint64_t *row = slots + slot * layout.row_words;
        bool fresh = all_zero(row, W);
        if (UNLIKELY(fresh && *room <= 0)) return i;
        *room -= fresh;
        met[i] = fresh ? SLOT_ABSENT : slot;
        if (fresh) {
            copy_words(row, key, W);
            for (int j = W; j < layout.row_words; j++) row[j] = key[j];
            row[0] |= slot == layout.capacity;
        }
    });
    return count;
}

INLINE void report(const uint64_t *row, int64_t slot, int key_words, int value_words, int64_t *found,
                   uint64_t *value) {
    uint64_t present = -(uint64_t)!all_zero(row, key_words);
    *found = present ? slot : SLOT_ABSENT;
    if (value_words == 1) *value = row[key_words] & present;
    else for (int j = 0; j < value_words; j++) value[j] = row[key_words + j] & present;
}

/* Each key's slot and value; SLOT_ABSENT and zeros for a key that is not there. */
void slots_find(slot_layout layout, const uint64_t *slots, const uint64_t *keys, int64_t count,
                int64_t *found, uint64_t *values) {
    int value_words = layout.row_words - layout.key_words;
    FOR_EACH_KEY(keys, W, {
        int64_t slot = seek(layout, W, slots, key, home);
        report(slots + slot * layout.row_words, slot, W, value_words, found + i, values + i * value_words);
    });
}

/* As slots_find, in copies of `length` slots of another rank's part: one copy that starts at slot
 * firsts[0] if `shared`, else one for each key. A search starts at next[i]. If it leaves the copy, it is
 * SLOT_PENDING, and next[i] says where it goes on. */
void slots_probe(slot_layout layout, const uint64_t *copies, const int64_t *firsts, int64_t length,
                 bool shared, const uint64_t *keys, int64_t count, int64_t *next, int64_t *found,
                 uint64_t *values) {
    int value_words = layout.row_words - layout.key_words;
    WITH_WORDS(layout.key_words, for (int64_t i = 0; i < count; i++) {
        const uint64_t *copy = shared ? copies : copies + i * length * layout.row_words;
        int64_t first = firsts[shared ? 0 : i];
        int64_t slot = next[i];
        if (shared && i + AHEAD < count) __builtin_prefetch(copy + (next[i + AHEAD] - first) * layout.row_words);
        found[i] = SLOT_PENDING;
        for (; slot >= first && slot < first + length; slot = after(slot, layout.capacity)) {
            const uint64_t *row = copy + (slot - first) * layout.row_words;
            if (same_words(row, keys + i * W, W) | all_zero(row, W) | (slot == layout.capacity)) {
                report(row, slot, W, value_words, found + i, values + i * value_words);
                break;
            }
        }
        next[i] = slot;
    });
}

/* Empties a slot and moves back the rows that probed past it, so that no tombstone is needed. */
static void close_gap(slot_layout layout, uint64_t *slots, int64_t gap) {
    int64_t capacity = layout.capacity;
    for (int64_t slot = after(gap, capacity); gap != capacity; slot = after(slot, capacity)) {
        const uint64_t *row = slots + slot * layout.row_words;
        if (all_zero(row, layout.key_words)) break;
        int64_t home = home_of(row, layout.key_words, capacity);
        bool home_lies_between = gap < slot ? gap < home && home <= slot : gap < home || home <= slot;
        if (home_lies_between) continue;
        copy_words(slots + gap * layout.row_words, row, layout.row_words);
        gap = slot;
    }
    memset(slots + gap * layout.row_words, 0, 8 * (size_t)layout.row_words);
}

/* Returns how many keys were there. */
int64_t slots_erase(slot_layout layout, uint64_t *slots, const uint64_t *keys, int64_t count) {
    int64_t erased = 0;
    FOR_EACH_KEY(keys, W, {
        int64_t slot = seek(layout, W, slots, key, home);
        if (all_zero(slots + slot * layout.row_words, W)) continue;
        close_gap(layout, slots, slot);
        erased++;
    });
    return erased;
}

/* Copies out the rows of the full slots in a range, and returns how many they are. */
int64_t slots_export(slot_layout layout, const uint64_t *slots, int64_t first, int64_t stop, uint64_t *rows) {
    int64_t count = 0;
    for (int64_t slot = first; slot < stop; slot++) {
        const uint64_t *row = slots + slot * layout.row_words;
        if (all_zero(row, layout.key_words)) continue;
        copy_words(rows + count * layout.row_words, row, layout.row_words);
        if (slot == layout.capacity) rows[count * layout.row_words] = 0;
        count++;
    }
    return count;
}
