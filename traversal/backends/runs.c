/* What a sort leaves: runs of rows with one key. They are short and uneven, so the loops avoid branches. */
#include "choose.h"
#include "kernels.h"

static inline bool in_one_run(const int64_t *row, const int64_t *other, int shift) {
    return (row[0] ^ other[0]) >> shift == 0;
}

/* For each row, the extremes of the second words in its run. A run shares `first word >> shift`. */
void run_extremes(const int64_t *rows, int words, int64_t count, int shift, int64_t *least, int64_t *greatest) {
    int64_t low = 0;
    int64_t high = 0;
    /* Forwards: the extremes so far, which at a run's last row are those of the whole run. */
    for (int64_t i = 0; i < count; i++) {
        const int64_t *row = rows + i * words;
        bool goes_on = i > 0 && in_one_run(row, row - words, shift);
        low = MIN(row[1], choose(goes_on, low, row[1]));
        high = MAX(row[1], choose(goes_on, high, row[1]));
        least[i] = low;
        greatest[i] = high;
    }
    /* Backwards: copy them from each run's last row to its others. */
    for (int64_t i = count - 2; i >= 0; i--) {
        const int64_t *row = rows + i * words;
        bool goes_on = in_one_run(row, row + words, shift);
        low = choose(goes_on, low, least[i]);
        high = choose(goes_on, high, greatest[i]);
        least[i] = low;
        greatest[i] = high;
    }
}
