/* Issues a batch of MPI atomics without an MPI header: Python passes the function addresses and the
 * handles of the library that mpi4py loaded. A handle is an int in MPICH and a pointer in Open MPI. */
#include "kernels.h"

#define ISSUE_WITH(Handle)                                                                          \
    typedef int (*FetchAndOp)(const void *, void *, Handle, int, intptr_t, Handle, Handle);         \
    typedef int (*CompareAndSwap)(const void *, const void *, void *, Handle, int, intptr_t, Handle); \
    typedef int (*FlushAll)(Handle);                                                                \
    for (int64_t i = 0; i < count && !status; i++) {                                                \
        const char *operand = (const char *)operands + i * width;                                   \
        char *result = (char *)before + i * width;                                                  \
        if (expected)                                                                               \
            status = ((CompareAndSwap)atomic)(operand, (const char *)expected + i * width, result,  \
                                              (Handle)datatype, ranks[i], offsets[i], (Handle)window); \
        else                                                                                        \
            status = ((FetchAndOp)atomic)(operand, result, (Handle)datatype, ranks[i], offsets[i],  \
                                          (Handle)op, (Handle)window);                              \
        if (!status && ((i + 1) % per_flush == 0 || i + 1 == count))                                \
            status = ((FlushAll)flush_all)((Handle)window);                                         \
    }

/* `atomic` is MPI_Compare_and_swap if `expected` is given, else MPI_Fetch_and_op. Returns MPI's status. */
int issue_atomics(uintptr_t atomic, uintptr_t flush_all, int handle_bytes, uintptr_t window,
                  uintptr_t datatype, uintptr_t op, const int32_t *ranks, const int64_t *offsets,
                  const void *operands, const void *expected, void *before, int width, int64_t count,
                  int64_t per_flush) {
    int status = 0;
    if (handle_bytes == sizeof(int)) {
        ISSUE_WITH(int)
    } else {
        ISSUE_WITH(void *)
    }
    return status;
}
