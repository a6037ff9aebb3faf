// The loops of an iteration whose passes do not depend on each other. A team's threads take them in any order.
#pragma once

#include <algorithm>
#include <cstddef>
#include <vector>

#include "parts.hpp"
#include "plan.hpp"
#include "rows.hpp"
#include "team.hpp"

namespace sbb {

template <class T>
class SharedLoops {
  public:
    SharedLoops(const Plan& plan, const Parts& parts, Team<T>& team) : plan_(plan), parts_(parts), team_(team) {}

    // Calls `action(its index, part)` for each part of the rows.
    template <class Action>
    void parts(const Action& action) {
        team_.run(parts_.count(), [&](int index, auto&) { action(index, parts_.parts[index]); });
    }

    // The same for as many equal pieces of a range.
    template <class Action>
    void range(Span whole, const Action& action) {
        const int count = parts_.count();
        if (count == 1) return action(0, whole);  // a small program would notice the cost of a task
        const auto cut = [&](int index) { return whole.begin + (whole.end - whole.begin) * index / count; };
        team_.run(count, [&](int index, auto&) { action(index, Span{cut(index), cut(index + 1)}); });
    }

    // Calls `action(index)` for each index in a range.
    template <class Action>
    void each(Span whole, const Action& action) {
        range(whole, [&](int, Span piece) {
            const Action own = action;  // a local copy can stay in registers
            for (int index = piece.begin; index < piece.end; index++) own(index);
        });
    }

    template <class Action>
    void nonnegative_rows(const Action& action) {
        for (int r = plan_.zero_end; r < plan_.kept_end; r++) action(r);
        each({plan_.cones_end, plan_.rows}, action);
    }

    // Calls `action(cone, first row)` for each cone.
    template <class Action>
    void cones(const Action& action) {
        const std::vector<Span>& runs = plan_.block_runs;
        team_.run(static_cast<int>(runs.size()), [&](int task, auto&) { for_cones<T>(plan_, runs[task], action); });
    }

    void clear(std::vector<T>& matrix) {
        const int pieces = 1 + static_cast<int>(matrix.size() / CLEARED_AT_ONCE);
        team_.run(pieces, [&](int piece, auto&) {
            const std::size_t first = piece * CLEARED_AT_ONCE;
            std::fill_n(matrix.data() + first, std::min(CLEARED_AT_ONCE, matrix.size() - first), T{});
        });
    }

  private:
    static constexpr std::size_t CLEARED_AT_ONCE = 32768;  // entries, in one task

    const Plan& plan_;
    const Parts& parts_;
    Team<T>& team_;
};

}  // namespace sbb
