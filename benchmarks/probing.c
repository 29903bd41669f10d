/* Linear probing against Robin Hood probing: 5 million 16-byte rows, hashed and prefetched alike. */
#include "../dht/local/common.h"

#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { KEYS = 5000000, AHEAD = 16, ROUNDS = 5 };
typedef struct {
    uint64_t key, value;
} row;

static row *slots;
static uint8_t *distances; /* Robin Hood only: 1 + how far each row is from its home, as in Kmerind */
static uint64_t capacity;

INLINE uint64_t home_of(uint64_t key) { return scale(mix64(key), capacity); }
INLINE uint64_t after(uint64_t slot) { return slot + 1 == capacity ? 0 : slot + 1; }

INLINE void insert(row new, bool robin_hood) {
    uint64_t slot = home_of(new.key);
    if (!robin_hood) {
        while (slots[slot].key && slots[slot].key != new.key) slot = after(slot);
        slots[slot] = new;
        return;
    }
    uint8_t distance = 1;
    for (; distances[slot] && slots[slot].key != new.key; slot = after(slot), distance++) {
        if (distances[slot] >= distance) continue;
        row richer = slots[slot];
        uint8_t its_distance = distances[slot];
        slots[slot] = new, distances[slot] = distance;
        new = richer, distance = its_distance;
    }
    slots[slot] = new, distances[slot] = distance;
}

INLINE bool find(uint64_t key, bool robin_hood) {
    uint64_t slot = home_of(key);
    for (int distance = 1; robin_hood ? distances[slot] >= distance : slots[slot].key != 0; distance++) {
        if (slots[slot].key == key) return true;
        slot = after(slot);
    }
    return false;
}

/* Nanoseconds for each key. Phase 0 inserts, 1 finds those keys, and 2 looks for absent ones. */
INLINE double run(int phase, bool robin_hood) {
    clock_t began = clock();
    uint64_t first = phase == 2 ? KEYS + 1 : 1, found = 0;
    for (uint64_t key = first; key < first + KEYS; key++) {
        uint64_t ahead = home_of(key + AHEAD);
        __builtin_prefetch(slots + ahead), __builtin_prefetch(slots + ahead + 3);
        if (robin_hood) __builtin_prefetch(distances + ahead);
        if (phase) found += find(key, robin_hood);
        else insert((row){key, key}, robin_hood);
    }
    if (found != (phase == 1 ? KEYS : 0)) abort();
    return (double)(clock() - began) / CLOCKS_PER_SEC * 1e9 / KEYS;
}

int main(void) {
    puts("| Load | Probing | Insert, ns | Find present | Find absent |\n| --- | --- | --- | --- | --- |");
    slots = malloc(2 * KEYS * sizeof *slots), distances = malloc(2 * KEYS);
    for (int percent = 60; percent <= 80; percent += 20) {
        double best[2][3] = {{1e9, 1e9, 1e9}, {1e9, 1e9, 1e9}};
        capacity = KEYS * UINT64_C(100) / percent;
        for (int turn = 0; turn < 2 * ROUNDS; turn++) {
            memset(slots, 0, capacity * sizeof *slots), memset(distances, 0, capacity);
            for (int phase = 0; phase < 3; phase++) {
                double time = turn % 2 ? run(phase, true) : run(phase, false);
                best[turn % 2][phase] = MIN(best[turn % 2][phase], time);
            }
        }
        for (int i = 0; i < 2; i++)
            printf("| %d%% | %s | %.0f | %.0f | %.0f |\n", percent, i ? "Robin Hood" : "linear", best[i][0], best[i][1],
                   best[i][2]);
    }
    puts("");
}
