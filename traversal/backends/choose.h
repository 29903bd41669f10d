/* A choice with no branch, for a condition that the processor would often mispredict. */
#pragma once
#include "../../dht/local/common.h"

INLINE int64_t choose(bool condition, int64_t yes, int64_t no) {
    int64_t mask = -(int64_t)condition;
    return no ^ ((no ^ yes) & mask);
}
