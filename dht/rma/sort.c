/* What a sort leaves: runs of rows with one key. */
#include "kernels.h"

/* For each row, the extremes of the second words in its run. A run shares `first word >> shift`. */
void run_extremes(const int64_t *rows, int words, int64_t count, int shift, int64_t *least, int64_t *greatest) {
    int64_t low = 0, high = 0;
    for (int64_t i = 0; i < count; i++) {
        int64_t value = rows[i * words + 1], goes_on = -(i && !((rows[i * words] ^ rows[(i - 1) * words]) >> shift));
        least[i] = low = MIN(value, value ^ ((value ^ low) & goes_on));
        greatest[i] = high = MAX(value, value ^ ((value ^ high) & goes_on));
    }
    for (int64_t i = count - 2; i >= 0; i--) {
        int64_t goes_on = -!((rows[i * words] ^ rows[(i + 1) * words]) >> shift);
        least[i] = low = least[i] ^ ((least[i] ^ low) & goes_on);
        greatest[i] = high = greatest[i] ^ ((greatest[i] ^ high) & goes_on);
    }
}
