/* The windows as this process's own memory, and the lock words on the processor's atomics.
 *
 * A kernel that is `alone` is the only one at work on its rank's part, and so takes no locks. */
#pragma once
#include "segment.h"

enum { AHEAD = 16 }; /* how many entries' slots are on their way from memory */

/* shared_write.c */
int64_t wait_for_word(int64_t *word);

INLINE int64_t *word_at(const table_layout *layout, int32_t owner, int64_t segment) {
    return (int64_t *)layout->parts[owner] + segment;
}

INLINE uint64_t *rows_at(const table_layout *layout, int K, int V, int32_t owner, int64_t segment) {
    return (uint64_t *)(layout->parts[owner] + layout->slots_offset) + segment * layout->segment_slots * (K + V);
}

INLINE uint8_t *string_at(const table_layout *layout, int32_t owner, int64_t place) {
    return layout->heaps[owner] + layout->cells_offset + place * CELL_BYTES;
}

/* Starts to load the two cache lines in which a search nearly always ends. */
INLINE void prefetch_home(const table_layout *layout, int K, int V, key_spot spot) {
    const uint64_t *home = rows_at(layout, K, V, spot.owner, spot.segment) + spot.home * (K + V);
    __builtin_prefetch(home);
    __builtin_prefetch((const char *)home + 48);
}

/* Takes a lock by swapping LOCKED in, and returns what the word held. */
INLINE int64_t lock_word(int64_t *word, bool alone) {
    if (alone) return *word;
    int64_t before = __atomic_exchange_n(word, LOCKED, __ATOMIC_ACQUIRE);
    if (UNLIKELY(before == LOCKED)) before = wait_for_word(word);
    __atomic_thread_fence(__ATOMIC_RELEASE); /* a reader that sees a changed slot must see the lock too */
    return before;
}

INLINE void unlock_word(int64_t *word, int64_t after) { __atomic_store_n(word, after, __ATOMIC_RELEASE); }

/* The place of the stored key that has these bytes, or NOWHERE. */
INLINE int64_t place_of_key(const table_layout *layout, const segment_view *view, key_spot spot, const uint64_t *key,
                            const uint8_t *text) {
    int64_t step = 0;
    for (;;) {
        const uint64_t *row = next_candidate(layout, view, key, spot.home, &step);
        if (!row) return NOWHERE;
        uint64_t place = __atomic_load_n(&row[KEY_PLACE], __ATOMIC_RELAXED); /* once: a writer may be at work */
        if (!lies_in_heap(layout, place, key[KEY_LENGTH])) continue;
        if (!memcmp(string_at(layout, spot.owner, place), text, key[KEY_LENGTH])) return place;
    }
}

/* The words of a single key from Python, which for a string are made in `spare`. */
INLINE const uint64_t *words_of_key(const table_layout *layout, const char *key, int64_t size, uint64_t *spare) {
    if (!layout->string_keys) return (const uint64_t *)key;
    spare[KEY_HASH] = hash_string((const uint8_t *)key, size, layout->string_hash_mask);
    spare[KEY_LENGTH] = size;
    spare[KEY_PLACE] = NOWHERE;
    return spare;
}
