// Cuts the light work of an iteration into halves that write to different places, so that threads can share it.
// A small program stays whole.
//
// The cuts depend on the plan alone, never on the threads at hand, so every sum keeps its order.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "plan.hpp"

namespace sbb {

// Some rows, and all their entries.
struct Part {
    Span rows;
    Span entries;

    static Part whole(const Plan& plan) { return {{0, plan.rows}, {0, plan.entries()}}; }
};

// Some of the short rows and small blocks, which add their terms to the Newton system.
struct LightTerms {
    struct ShortRow {
        int row;
        int slots;  // where its part of `Plan::short_slots` starts
    };

    std::vector<ShortRow> short_rows;
    Indices small_blocks;
};

class Parts {
  public:
    static constexpr int HALVES = 2;

    std::vector<Part> parts;
    // Those that add only to the early columns of the factor, and those that add only to the late ones.
    std::vector<LightTerms> sides;
    LightTerms rest;  // that add to both

    explicit Parts(const Plan& plan) : plan_(plan) {
        if (plan.factor.multiplications < SHARED_FROM) {
            parts = {Part::whole(plan)};
            for_light_terms([&](Span, auto add_to) { add_to(rest); });
        } else {
            halve_rows();
            halve_terms();
        }
    }

    [[nodiscard]] int count() const { return static_cast<int>(parts.size()); }

  private:
    // Multiplications in a factorisation. No thread helps with a smaller one: see HELPERS_FROM in native.py.
    static constexpr double SHARED_FROM = 5e5;

    // The cut lies between two cones or two short rows, where about half of the work is before it.
    void halve_rows() {
        const int half = (plan_.entries() + plan_.rows) / 2;
        Part first{};
        const auto extend = [&](int row, int entry) {
            if (first.rows.end + first.entries.end < half) first = {{0, row}, {0, entry}};
        };
        for (const Block& block : plan_.blocks) extend(block.row, block.starts.front());
        for (int r = plan_.cones_end; r <= plan_.short_end; r++) extend(r, plan_.short_starts[r - plan_.cones_end]);
        parts = {first, {{first.rows.end, plan_.rows}, {first.entries.end, plan_.entries()}}};
    }

    // The factor's columns follow its elimination tree, so few rows have variables on both sides of any cut.
    void halve_terms() {
        const auto column = [&](int entry) { return plan_.factor.place[plan_.column[entry]]; };
        std::vector<double> work(plan_.factor.size() + 1);  // by first column, and then summed up to each
        for_light_terms([&](Span entries, auto) {
            const double length = entries.end - entries.begin;
            work[column(entries.begin)] += length * (length + 4);
        });
        std::partial_sum(work.begin(), work.end(), work.begin());
        const auto cut = std::lower_bound(work.begin(), work.end(), work.back() / 2) - work.begin();
        sides.resize(HALVES);
        for_light_terms([&](Span entries, auto add_to) {
            add_to(column(entries.end - 1) < cut ? sides[0] : column(entries.begin) >= cut ? sides[1] : rest);
        });
    }

    // Calls action(its entries, a function that adds it to a list) for each short row and small block with entries.
    template <class Action>
    void for_light_terms(const Action& action) const {
        int slots = 0;
        for (int r = plan_.cones_end; r < plan_.short_end; r++) {
            const Span own{plan_.short_starts[r - plan_.cones_end], plan_.short_starts[r - plan_.cones_end + 1]};
            const int length = own.end - own.begin;
            if (length > 0) action(own, [&](LightTerms& terms) { terms.short_rows.push_back({r, slots}); });
            slots += length * (length + 1) / 2;
        }
        for (int index = 0; index < static_cast<int>(plan_.blocks.size()); index++) {
            const Block& block = plan_.blocks[index];
            if (block.rows >= Plan::LARGE_BLOCK || block.width() == 0) continue;
            action(Span{block.starts.front(), block.starts.back()},
                   [&](LightTerms& terms) { terms.small_blocks.push_back(index); });
        }
    }

    const Plan& plan_;
};

}  // namespace sbb
