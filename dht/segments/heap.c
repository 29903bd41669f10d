/* Room for strings: a map with one bit for each cell of a heap, which is set while the cell is in use.
 *
 * Freed neighbours join by themselves. A search goes on from where the last one ended, and returns to the start
 * once it is past twice the cells in use. So holes are found quickly, and the far end stays free for long strings.
 * The caller holds the heap's lock. */
#include "shared.h"

enum { SMALLEST_LAP = 4096 }; /* cells; a nearly empty heap does not return to its start at every string */

static void flip_cells(uint64_t *map, int64_t first, int64_t count) {
    while (count) {
        int64_t bits = MIN(count, 64 - first % 64);
        map[first / 64] ^= (bits == 64 ? UINT64_MAX : low_bits(bits)) << first % 64;
        first += bits;
        count -= bits;
    }
}

/* The first cell from `cell` on that is in use, or that is free; `stop` if there is none before it. */
static int64_t next_cell(const uint64_t *map, int64_t cell, int64_t stop, bool in_use) {
    while (cell < stop) {
        uint64_t word = in_use ? map[cell / 64] : ~map[cell / 64];
        word >>= cell % 64;
        if (word) return MIN(cell + __builtin_ctzll(word), stop);
        cell += 64 - cell % 64;
    }
    return stop;
}

/* The start of the first `count` free cells in a row from `cell` on, or NOWHERE. */
static int64_t find_run(const uint64_t *map, int64_t cell, int64_t stop, int64_t count) {
    for (;;) {
        cell = next_cell(map, cell, stop, false);
        if (cell + count > stop) return NOWHERE;
        int64_t obstacle = next_cell(map, cell, cell + count, true);
        if (obstacle == cell + count) return cell;
        cell = obstacle;
    }
}

int64_t heap_search_start(const heap_header *header) {
    return header->cursor > 2 * header->used + SMALLEST_LAP ? 0 : header->cursor;
}

/* Finds room for each string whose place is NOWHERE. `map` has the bits of the cells from `first`, a multiple of
 * 64, to `stop`. If that is not the `whole` heap, the search ends with the first string that does not fit. */
void heap_take(heap_header *header, uint64_t *map, int64_t first, int64_t stop, bool whole, const int64_t *lengths,
               int64_t count, int64_t *places) {
    int64_t cursor = heap_search_start(header) - first;
    for (int64_t i = 0; i < count; i++) {
        int64_t cells = cells_for(lengths[i]);
        if (!cells) places[i] = 0;
        bool is_hopeless = header->too_long && cells >= header->too_long;
        if (places[i] != NOWHERE || is_hopeless) continue;

        int64_t run = find_run(map, cursor, stop - first, cells);
        if (run == NOWHERE && !whole) return;
        if (run == NOWHERE) run = find_run(map, 0, stop, cells);
        if (run == NOWHERE) {
            header->too_long = cells;
            continue;
        }
        flip_cells(map, run, cells);
        places[i] = first + run;
        cursor = run + cells;
        header->cursor = first + cursor;
        header->used += cells;
    }
}

void heap_give_back(heap_header *header, uint64_t *map, const int64_t *places, const int64_t *lengths,
                    int64_t count) {
    for (int64_t i = 0; i < count; i++) {
        flip_cells(map, places[i], cells_for(lengths[i]));
        header->used -= cells_for(lengths[i]);
    }
    header->too_long = 0;
}

/* The cell from which all are free. */
int64_t heap_top(const uint64_t *map, int64_t cells) {
    for (int64_t word = cells / 64 - 1; word >= 0; word--)
        if (map[word]) return 64 * (word + 1) - __builtin_clzll(map[word]);
    return 0;
}

static void move_string(const uint8_t *old_cells, uint8_t *new_cells, heap_header *header, int64_t length,
                        uint64_t *place) {
    if (!length) return;
    memcpy(new_cells + header->used * CELL_BYTES, old_cells + *place * CELL_BYTES, length);
    *place = header->used;
    header->used += cells_for(length);
}

/* Packs all the strings of a rank into the start of an empty heap, and writes their new places into its slots. */
void heap_move(const table_layout *layout, int32_t rank, uint8_t *new_heap, int64_t new_cells_offset) {
    const int K = layout->key_words, V = layout->value_words;
    heap_header *header = (heap_header *)new_heap;
    const uint8_t *old_cells = string_at(layout, rank, 0);
    uint8_t *new_cells = new_heap + new_cells_offset;
    uint64_t *row = rows_at(layout, K, V, rank, 0);
    const uint64_t *end = rows_at(layout, K, V, rank, layout->segments) + ZERO_KEY_SLOTS * (K + V);
    for (; row < end; row += K + V) { /* the strings of an empty slot have length 0 */
        if (layout->string_keys) move_string(old_cells, new_cells, header, row[KEY_LENGTH], &row[KEY_PLACE]);
        if (layout->string_values)
            move_string(old_cells, new_cells, header, row[K + VALUE_LENGTH], &row[K + VALUE_PLACE]);
    }
    flip_cells((uint64_t *)(header + 1), 0, header->used);
    header->cursor = header->used;
}
