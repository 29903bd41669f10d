/* The kernels of this folder that Python calls. cffi reads this file too, without its # lines. */
#pragma once
#include "../local/common.h"

/* window.c */
/* Bounds what the MPI library has to queue. Open MPI 4.1 without RDMA deadlocks when the replies to a rank's
 * compare-and-swaps fill its box in shared memory, whose size mpi.py sets to hold this many. */
enum { ATOMICS_PER_FLUSH = 128 };
int issue_atomics(uintptr_t atomic, uintptr_t flush_all, int handle_bytes, uintptr_t window, uintptr_t datatype,
                  uintptr_t op, bool compares, int64_t *batch, int64_t count);

/* sketches.c */
void sketch_add(uint8_t *registers, int precision, const uint64_t *rows, int key_words, int row_words,
                int64_t count);
void bloom_add(uint64_t *filter, int64_t filter_words, const uint64_t *hashes, int64_t count, bool *seen);
