/* Text from columns. */
#include "kernels.h"

/* Numbers that are not negative, in decimal. `data` needs room for the longest of them in each place. */
void spell_numbers(const int64_t *numbers, int64_t count, uint8_t *data, int64_t *offsets) {
    offsets[0] = 0;
    for (int64_t i = 0; i < count; i++) {
        int64_t stop = offsets[i] + 1;
        for (uint64_t rest = numbers[i]; rest >= 10; rest /= 10) stop++;
        offsets[i + 1] = stop;
        for (uint64_t rest = numbers[i]; stop > offsets[i]; rest /= 10) data[--stop] = '0' + rest % 10;
    }
}

/* Appends string i, or with `repeated` always string 0, at cursor i. */
void place_strings(const uint8_t *data, const int64_t *offsets, bool repeated, int64_t count, int64_t *cursors,
                   uint8_t *result) {
    for (int64_t i = 0; i < count; i++) {
        const int64_t *span = repeated ? offsets : offsets + i;
        if (span[1] - span[0] == 1) result[cursors[i]] = data[span[0]];
        else memcpy(result + cursors[i], data + span[0], span[1] - span[0]);
        cursors[i] += span[1] - span[0];
    }
}
