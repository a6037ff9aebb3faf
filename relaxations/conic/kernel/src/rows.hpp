// Products with the matrix G of a plan. The rows of the limits have no stored entries: they are h − y and h + y.
#pragma once

#include <vector>

#include "plan.hpp"

namespace sbb {

// sums[to[e]] += g[e]·in[from[e]] for each entry e.
//
// Neighbouring entries often add to the same sum, and would wait for each other. So distant ones take turns.
template <class T>
void scatter_products(int entries, const int* to, const int* from, const T* g, const T* in, T* sums) {
    constexpr int STREAMS = 4;
    const auto add = [=](int entry) { sums[to[entry]] += g[entry] * in[from[entry]]; };
    const int length = entries / STREAMS;
    for (int step = 0; step < length; step++) {
        for (int stream = 0; stream < STREAMS; stream++) add(stream * length + step);
    }
    for (int entry = STREAMS * length; entry < entries; entry++) add(entry);
}

// out += G·y
template <class T>
void add_product(const Plan& plan, const std::vector<T>& g, const std::vector<T>& y, std::vector<T>& out) {
    scatter_products(plan.entries(), plan.row.data(), plan.column.data(), g.data(), y.data(), out.data());
    const T* in = y.data();
    T* sums = out.data();
    for (int j = 0; j < plan.limited; j++) {
        sums[plan.short_end + j] -= in[j];
        sums[plan.short_end + plan.limited + j] += in[j];
    }
}

// out += Gᵀ·z, without the rows of the limits.
template <class T>
void add_transposed(const Plan& plan, const std::vector<T>& g, const std::vector<T>& z, std::vector<T>& out) {
    scatter_products(plan.entries(), plan.column.data(), plan.row.data(), g.data(), z.data(), out.data());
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
