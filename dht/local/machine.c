/* What depends on the processor or the operating system. */
#include "kernels.h"

#include <sys/mman.h>

bool use_avx2;

/* Returns whether the vector kernels are in use. */
bool choose_instructions(bool allow_vectors) {
#ifdef HAVE_AVX2
    use_avx2 = allow_vectors && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi2");
#else
    (void)allow_vectors;
#endif
    return use_avx2;
}

/* Zeroes fresh memory. Asking for all its pages at once is much cheaper than a fault on each. */
void zero_pages(uint8_t *memory, int64_t size) {
#if defined(MADV_HUGEPAGE) && defined(MADV_POPULATE_WRITE)
    const uintptr_t page = 4096;
    uintptr_t first = ((uintptr_t)memory + page - 1) & -page, stop = ((uintptr_t)memory + size) & -page;
    if (first < stop) { /* both are advice: where they fail, memset faults the pages in */
        madvise((void *)first, stop - first, MADV_HUGEPAGE);
        madvise((void *)first, stop - first, MADV_POPULATE_WRITE);
    }
#endif
    memset(memory, 0, size);
}
