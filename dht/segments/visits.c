/* The loops of remote.py: which slots a visit fetches, and its work on the copies, which lie end to end. */
#include "segment.h"

enum {
    AHEAD = 16,    /* how many entries of the batch are on their way from memory */
    LINE_WORDS = 8 /* of the cache */
};

void plan_visits(const table_layout *layout, const entry_batch *batch, const int64_t *entries,
                 segment_visit *visits, int64_t count) {
    for (segment_visit *visit = visits; visit < visits + count; visit++) {
        int64_t slots = slots_in(layout, visit->segment);
        const uint64_t *key = words_of(&batch->keys, entries[visit->start]);
        visit->first = visit->whole ? 0 : locate(layout, layout->key_words, key).home;
        visit->slots = visit->whole ? slots : MIN(STRETCH_SLOTS, slots - visit->first);
    }
}

static segment_view view_of_copy(const table_layout *layout, const segment_visit *visit, uint64_t *copy) {
    segment_view view = view_of(layout, visit->segment, copy, visit->word);
    view.first = visit->first;
    view.stop = visit->first + visit->slots;
    return view;
}

/* A stretch serves only the entry that it was fetched for. */
static int64_t last_served(const segment_visit *visit) { return visit->whole ? visit->stop : visit->start + 1; }

/* Lists the stored string keys that may equal an entry's, as rows of the entry, an owner and a place, while there
 * is room. Returns how many there are. */
int64_t key_candidates(const table_layout *layout, const entry_batch *batch, const int64_t *entries,
                       const segment_visit *visits, int64_t count, uint64_t *copies, int64_t room,
                       int64_t *candidates) {
    int64_t found = 0;
    for (const segment_visit *visit = visits; visit < visits + count; visit++) {
        segment_view view = view_of_copy(layout, visit, copies);
        copies += visit->slots * (layout->key_words + layout->value_words);
        for (int64_t turn = visit->start; turn < last_served(visit); turn++) {
            const uint64_t *key = words_of(&batch->keys, entries[turn]);
            int64_t home = locate(layout, STRING_KEY_WORDS, key).home;
            int64_t step = 0;
            for (;;) {
                const uint64_t *row = next_candidate(layout, &view, key, home, &step);
                if (!row) break;
                if (!lies_in_heap(layout, row[KEY_PLACE], row[KEY_LENGTH])) continue;
                if (found < room) {
                    candidates[3 * found] = entries[turn];
                    candidates[3 * found + 1] = visit->owner;
                    candidates[3 * found + 2] = row[KEY_PLACE];
                }
                found++;
            }
        }
    }
    return found;
}

/* Whether all that the entry reads or moves lies in the stretch. A removal goes on to the next empty slot. */
INLINE bool stretch_is_enough(const segment_view *view, int K, int V, int operation, const uint64_t *key) {
    int64_t slot = seek(view, K, V, key, view->first);
    if (slot == NO_END) return false;
    if (operation != OP_REMOVE) return true;
    while (slot < view->stop && !all_zero(row_at(view, K, V, slot), K)) slot++;
    return slot < view->stop;
}

INLINE int find_in_copy(const table_layout *layout, const segment_view *view, int K, int V, int64_t home, entry given) {
    uint64_t *value = given.before;
    int outcome = read_value(view, K, V, seek(view, K, V, given.key, home), value);
    bool is_torn = has_string_values(layout, V) && !lies_in_heap(layout, value[VALUE_PLACE], value[VALUE_LENGTH]);
    if (is_torn) value[VALUE_LENGTH] = 0;
    return outcome;
}

INLINE void prefetch_entry(const entry_batch *batch, int V, int64_t i) {
    __builtin_prefetch(words_of(&batch->keys, i));
    __builtin_prefetch(words_of(&batch->values, i));
    __builtin_prefetch(batch->outcomes + i);
    if (batch->before) __builtin_prefetch(batch->before + i * V);
}

INLINE void apply_visit(const table_layout *layout, const entry_batch *batch, int K, int V, const int64_t *entries,
                        segment_visit *visit, uint64_t *copy) {
    segment_view view = view_of_copy(layout, visit, copy);
    visit->reached = visit->start;
    const uint64_t *first_key = words_of(&batch->keys, entries[visit->start]);
    if (!visit->whole && !stretch_is_enough(&view, K, V, batch->operation, first_key)) {
        visit->whole = true;
        return;
    }
    visit->reached = last_served(visit);
    int64_t lines = visit->slots * (K + V) / LINE_WORDS;
    bool touches_most_lines = visit->reached - visit->start > lines / 4;
    for (int64_t line = 0; touches_most_lines && line < lines; line++) __builtin_prefetch(copy + line * LINE_WORDS);
    for (int64_t turn = visit->start; turn < visit->reached; turn++) {
        if (turn + AHEAD < visit->reached) prefetch_entry(batch, V, entries[turn + AHEAD]);
        int64_t i = entries[turn];
        entry given = entry_of(batch, V, i);
        int64_t home = locate(layout, K, given.key).home;
        if (batch->operation == OP_FIND)
            batch->outcomes[i] = find_in_copy(layout, &view, K, V, home, given);
        else
            batch->outcomes[i] = apply(layout, batch, &view, K, V, home, given);
    }
    visit->word = next_word(visit->word, &view);
}

/* Sets each visit's `reached`, and its `word` to the one that it should leave behind. */
void apply_visits(const table_layout *shared_layout, const entry_batch *shared_batch, const int64_t *entries,
                  segment_visit *visits, int64_t count, uint64_t *copies) {
    /* Private copies: the compiler then knows that no store to a slot changes them. */
    const table_layout layout = *shared_layout;
    const entry_batch batch = *shared_batch;
    for (segment_visit *visit = visits; visit < visits + count; visit++) {
        const segment_visit *next = visit + 1;
        for (int64_t i = 0; next < visits + count && i < MIN(AHEAD, last_served(next) - next->start); i++)
            prefetch_entry(&batch, layout.value_words, entries[next->start + i]);
        WITH_SHAPE(&layout, apply_visit(&layout, &batch, K, V, entries, visit, copies));
        copies += visit->slots * (layout.key_words + layout.value_words);
    }
}

/* The visit for a batch of one key. */
void plan_single_visit(const table_layout *layout, const entry_batch *batch, segment_visit *visit) {
    const int64_t only_entry = 0;
    key_spot spot = locate(layout, layout->key_words, batch->keys.words);
    *visit = (segment_visit){.owner = spot.owner, .segment = spot.segment, .stop = 1};
    plan_visits(layout, batch, &only_entry, visit, 1);
}
