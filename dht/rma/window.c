/* Issues a batch of MPI atomics without an MPI header: Python passes the function addresses and the
 * handles of the library that mpi4py loaded. A handle is an int in MPICH and a pointer in Open MPI. */
#include "kernels.h"

#define ISSUE_WITH(Handle)                                                                                       \
    typedef int (*FetchAndOp)(const void *, void *, Handle, int, intptr_t, Handle, Handle);                      \
    typedef int (*CompareAndSwap)(const void *, const void *, void *, Handle, int, intptr_t, Handle);            \
    typedef int (*FlushAll)(Handle);                                                                             \
    for (int64_t i = 0; i < count && !status; i++) {                                                             \
        if (compares)                                                                                            \
            status = ((CompareAndSwap)atomic)(operands + i, expected + i, before + i, (Handle)datatype,          \
                                              (int)ranks[i], offsets[i], (Handle)window);                        \
        else                                                                                                     \
            status = ((FetchAndOp)atomic)(operands + i, before + i, (Handle)datatype, (int)ranks[i], offsets[i], \
                                          (Handle)op, (Handle)window);                                           \
        if (!status && ((i + 1) % ATOMICS_PER_FLUSH == 0 || i + 1 == count))                                     \
            status = ((FlushAll)flush_all)((Handle)window);                                                      \
    }

/* `atomic` is MPI_Compare_and_swap if it `compares`, else MPI_Fetch_and_op. `batch` is five columns of `count`
 * words, and a narrower value lies at the start of its word. Returns MPI's status. */
int issue_atomics(uintptr_t atomic, uintptr_t flush_all, int handle_bytes, uintptr_t window, uintptr_t datatype,
                  uintptr_t op, bool compares, int64_t *batch, int64_t count) {
    int64_t *ranks = batch;
    int64_t *offsets = ranks + count;
    int64_t *operands = offsets + count;
    int64_t *expected = operands + count;
    int64_t *before = expected + count;
    int status = 0;
    if (handle_bytes == sizeof(int)) {
        ISSUE_WITH(int)
    } else {
        ISSUE_WITH(void *)
    }
    return status;
}
