/* The kernels of this folder that Python calls. cffi reads this file too, without its # lines.
 * layout.py describes the windows, the slots and the lock words. */
#pragma once
#include "../local/common.h"

enum {
    LOCKED = -1,     /* a lock word that some rank holds */
    COUNT_BITS = 16, /* a free word of a segment is its version, and below that the number of its keys */
    NOWHERE = -1,    /* the place of a string that has no room in a heap */
    CELL_BYTES = 16, /* a heap is handed out in cells, and a place is a cell's number */
    ZERO_KEY_SLOTS = 2,
    STRETCH_SLOTS = 12 /* at the usual load, nearly every search from a stretch's first slot ends inside it */
};
enum { KEY_HASH, KEY_LENGTH, KEY_PLACE, STRING_KEY_WORDS };
enum { VALUE_LENGTH, VALUE_PLACE, STRING_VALUE_WORDS };

/* What an entry of a batch asks for. Those from OP_REPLACE on create a key that is absent. */
enum { OP_FIND, OP_REMOVE, OP_FETCH_ADD, OP_COMPARE_SWAP, OP_REPLACE, OP_KEEP, OP_ADD, OP_MIN, OP_MAX, OP_OR };

/* What became of it. The first two read as the booleans of "was it found?". */
enum { ABSENT, PRESENT, CREATED, NO_SLOT, NO_STRING_ROOM };

typedef struct {
    int64_t lock;       /* 0, or LOCKED */
    int64_t used;       /* cells */
    int64_t cursor;     /* where the next search starts */
    int64_t too_long;   /* a number of cells that is known to find no room; 0 if none is known */
} heap_header;

typedef struct {
    int key_words, value_words;
    bool string_keys, string_values;
    int32_t ranks;
    int64_t segments;      /* on each rank, without the one for the zero key */
    int64_t segment_slots;
    int64_t slots_offset;  /* bytes before a part's first slot */
    uint64_t seed;
    uint64_t string_hash_mask;
    int64_t heap_cells;
    int64_t cells_offset;  /* bytes before a heap's first cell */
    uint8_t **parts;       /* each rank's windows in this process; NULL where they are out of reach */
    uint8_t **heaps;
} table_layout;

typedef struct {
    int64_t offset; /* bytes from the value's start */
    int64_t kind;   /* NumPy's letter */
    int64_t size;   /* bytes of one item */
    int64_t count;
} value_field;

/* The keys or the values of a batch. Entry i has the words from words[i * step] on. */
typedef struct {
    uint64_t *words;
    int64_t step;
    const uint8_t *text; /* for strings: entry i's bytes start at text[offsets[i]] */
    const int64_t *offsets;
} batch_column;

typedef struct {
    int operation;
    batch_column keys, values, expected;
    bool placed;               /* its strings are in the heap already, and its words say where */
    const value_field *fields; /* how values are combined */
    int field_count;
    uint8_t *outcomes;
    uint64_t *before;          /* NULL, or room for the value that each entry found */
} entry_batch;

/* Where strings are copied to. A copied string's place is rewritten to its offset here. */
typedef struct {
    uint8_t *data;
    int64_t size, room;
    int64_t wanted; /* set to the size that would have been enough, when a kernel stops for lack of room */
} text_buffer;

/* One segment's share of a batch, on its way through MPI. */
typedef struct {
    int64_t owner, segment;
    int64_t start, stop; /* its entries that are still to do, as a range of the sorted batch */
    int64_t whole;       /* whether all its slots are fetched, and not only a stretch for the first entry */
    int64_t first, slots; /* the slots that are fetched */
    int64_t word;        /* its lock word */
    int64_t reached;     /* where `start` moves to, if this visit holds good */
    int64_t failures;    /* how often a reader's visit did not */
} segment_visit;

/* keys.c */
void hash_strings(const uint8_t *text, const int64_t *offsets, int64_t count, uint64_t mask, uint64_t *keys);
int64_t keys_in_part(const void *part, int64_t segments);
void key_owners(const table_layout *layout, const entry_batch *batch, int64_t count, int32_t *owners);
void rows_by_owner(const table_layout *layout, const entry_batch *batch, int64_t count, const int32_t *owners,
                   int64_t *cursors, uint64_t *rows);
void key_segments(const table_layout *layout, const entry_batch *batch, const int64_t *entries, int64_t count,
                  int32_t *segments);

/* shared_write.c */
void shared_write(const table_layout *layout, const entry_batch *batch, int64_t start, int64_t stop, bool alone);
int shared_write_one(const table_layout *layout, int operation, const char *key, int64_t key_size,
                     const char *value, int64_t value_size);
int shared_put_word(const table_layout *layout, uint64_t key, uint64_t value);

/* shared_read.c */
int64_t shared_find(const table_layout *layout, const entry_batch *batch, int64_t start, int64_t stop,
                    text_buffer *text);
int64_t shared_find_one(const table_layout *layout, const char *key, int64_t key_size, void *value, int64_t room);
uint64_t shared_find_word(const table_layout *layout, uint64_t key, uint64_t otherwise);
int64_t export_segments(const table_layout *layout, int32_t rank, int64_t *segment, int64_t stop, bool alone,
                        uint64_t *rows, text_buffer *text);

/* visits.c */
void plan_visits(const table_layout *layout, const entry_batch *batch, const int64_t *entries,
                 segment_visit *visits, int64_t count);
int64_t key_candidates(const table_layout *layout, const entry_batch *batch, const int64_t *entries,
                       const segment_visit *visits, int64_t count, uint64_t *copies, int64_t room,
                       int64_t *candidates);
void apply_visits(const table_layout *layout, const entry_batch *batch, const int64_t *entries,
                  segment_visit *visits, int64_t count, uint64_t *copies);
void plan_single_visit(const table_layout *layout, const entry_batch *batch, segment_visit *visit);

/* heap.c */
int64_t heap_search_start(const heap_header *header);
void heap_take(heap_header *header, uint64_t *map, int64_t first, int64_t stop, bool whole, const int64_t *lengths,
               int64_t count, int64_t *places);
void heap_give_back(heap_header *header, uint64_t *map, const int64_t *places, const int64_t *lengths,
                    int64_t count);
int64_t heap_top(const uint64_t *map, int64_t cells);
void heap_move(const table_layout *layout, int32_t rank, uint8_t *new_heap, int64_t new_cells_offset);
