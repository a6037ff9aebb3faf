// Products with the matrix G of a plan. The rows of the limits have no stored entries: they are h − y and h + y.
#pragma once

#include <vector>

#include "plan.hpp"

namespace sbb {

// out += G·y
template <class T>
void add_product(const Plan& plan, const std::vector<T>& g, const std::vector<T>& y, std::vector<T>& out) {
    const int* row = plan.row.data();
    const int* column = plan.column.data();
    const T* entries = g.data();
    const T* in = y.data();
    T* sums = out.data();
    for (int entry = 0, end = plan.entries(); entry < end; entry++)
        sums[row[entry]] += entries[entry] * in[column[entry]];
    for (int j = 0; j < plan.limited; j++) {
        sums[plan.short_end + j] -= in[j];
        sums[plan.short_end + plan.limited + j] += in[j];
    }
}

// out += Gᵀ·z, without the rows of the limits.
template <class T>
void add_transposed(const Plan& plan, const std::vector<T>& g, const std::vector<T>& z, std::vector<T>& out) {
    const int* row = plan.row.data();
    const int* column = plan.column.data();
    const T* entries = g.data();
    const T* in = z.data();
    T* sums = out.data();
    for (int entry = 0, end = plan.entries(); entry < end; entry++)
        sums[column[entry]] += entries[entry] * in[row[entry]];
}

// What the rows of the limits add to (Gᵀ·z)[j].
template <class T>
T limits_transposed(const Plan& plan, const std::vector<T>& z, int j) {
    return j < plan.limited ? z[plan.short_end + plan.limited + j] - z[plan.short_end + j] : T{};
}

template <class Action>
void for_nonnegative_rows(const Plan& plan, Action action) {
    for (int r = plan.zero_end; r < plan.kept_end; r++) action(r);
    for (int r = plan.cones_end; r < plan.rows; r++) action(r);
}

}  // namespace sbb
