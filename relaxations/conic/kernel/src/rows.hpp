// Walks over the rows of a plan, and products with its matrix G.
//
// The rows of the limits have no stored entries: they are h − y and h + y.
#pragma once

#include <vector>

#include "cones.hpp"
#include "parts.hpp"
#include "plan.hpp"

namespace sbb {

// sums[to[e]] += g[e]·in[from[e]] for each entry e.
//
// Neighbouring entries often add to the same sum, and would wait for each other. So distant ones take turns.
template <class T>
void scatter_products(Span entries, const int* to, const int* from, const T* g, const T* in, T* sums) {
    constexpr int STREAMS = 4;
    const auto add = [=](int entry) { sums[to[entry]] += g[entry] * in[from[entry]]; };
    const int length = (entries.end - entries.begin) / STREAMS;
    for (int step = entries.begin; step < entries.begin + length; step++) {
        for (int stream = 0; stream < STREAMS; stream++) add(stream * length + step);
    }
    for (int entry = entries.begin + STREAMS * length; entry < entries.end; entry++) add(entry);
}

// out += G·y, in the rows of one part. The last part has all the rows of the limits.
template <class T>
void add_product(const Plan& plan, Part part, const std::vector<T>& g, const std::vector<T>& y, std::vector<T>& out) {
    const T* in = y.data();
    T* sums = out.data();
    scatter_products(part.entries, plan.row.data(), plan.column.data(), g.data(), in, sums);
    if (part.rows.end <= plan.short_end) return;
    for (int j = 0; j < plan.limited; j++) {
        sums[plan.short_end + j] -= in[j];
        sums[plan.short_end + plan.limited + j] += in[j];
    }
}

// out += Gᵀ·z, over the rows of one part, but not those of the limits.
template <class T>
void add_transposed(const Plan& plan, Part part, const std::vector<T>& g, const std::vector<T>& z,
                    std::vector<T>& out) {
    scatter_products(part.entries, plan.column.data(), plan.row.data(), g.data(), z.data(), out.data());
}

// What the rows of the limits add to (Gᵀ·z)[j].
template <class T>
T limits_transposed(const Plan& plan, const std::vector<T>& z, int j) {
    return j < plan.limited ? z[plan.short_end + plan.limited + j] - z[plan.short_end + j] : T{};
}

// What they add to the diagonal of Gᵀ·H·G. `inverse` is s⁻¹.
template <class T>
T limits_weight(const Plan& plan, const std::vector<T>& z, const std::vector<T>& inverse, int j) {
    const int upper = plan.short_end + j;
    const int lower = upper + plan.limited;
    return j < plan.limited ? z[upper] * inverse[upper] + z[lower] * inverse[lower] : T{};
}

template <class Action>
void for_nonnegative_rows(const Plan& plan, Action action) {
    for (int r = plan.zero_end; r < plan.kept_end; r++) action(r);
    for (int r = plan.cones_end; r < plan.rows; r++) action(r);
}

// Calls `action(cone, first row)` for each of some cones, in order.
template <class T, class Action>
void for_cones(const Plan& plan, Span span, const Action& action) {
    for (int index = span.begin; index < span.end; index++) {
        const Block& block = plan.blocks[index];
        with_cone<T>(block.hermitian, block.order, [&](const auto& cone) { action(cone, block.row); });
    }
}

}  // namespace sbb
