/* The baseline for batched writes: reserve a slot, put the entry, and publish it, one key at a time. That is the
 * protocol of BCL's hash map (Brock, Buluç and Yelick, 2019).
 *
 * Like dht/rma/window.c it needs no MPI header: Python passes the functions, and compiles it with their HANDLE type. */
#include "../dht/local/common.h"

enum { EMPTY, RESERVED, READY };

typedef struct {
    int64_t state;
    uint64_t key, value;
} slot;

typedef struct {
    int (*compare_and_swap)(const void *, const void *, void *, HANDLE, int, intptr_t, HANDLE);
    int (*fetch_and_op)(const void *, void *, HANDLE, int, intptr_t, HANDLE, HANDLE);
    int (*put)(const void *, int, HANDLE, int, intptr_t, int, HANDLE, HANDLE);
    int (*flush)(int, HANDLE);
    uintptr_t window, int64_type, replace;
} mpi;

/* The keys are distinct, so a slot that is taken is passed over without a look at its key. That favours this loop. */
void put_one_by_one(const mpi *calls, int ranks, int64_t slots, const uint64_t *keys, int64_t count) {
    const int64_t empty = EMPTY, reserved = RESERVED, ready = READY;
    const HANDLE window = (HANDLE)calls->window, word = (HANDLE)calls->int64_type;
    for (int64_t i = 0; i < count; i++) {
        uint64_t hash = hash_words(keys + i, 1);
        int owner = scale(hash, ranks);
        int64_t place = scale(hash << 32, slots);
        int64_t before;
        for (;; place = (place + 1) % slots) {
            calls->compare_and_swap(&reserved, &empty, &before, word, owner, place * sizeof(slot), window);
            calls->flush(owner, window);
            if (before == EMPTY) break;
        }
        uint64_t entry[2] = {keys[i], i};
        calls->put(entry, 2, word, owner, place * sizeof(slot) + offsetof(slot, key), 2, word, window);
        calls->flush(owner, window);
        calls->fetch_and_op(&ready, &before, word, owner, place * sizeof(slot), (HANDLE)calls->replace, window);
        calls->flush(owner, window);
    }
}
