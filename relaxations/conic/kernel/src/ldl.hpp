// The numerical factorisation L·D·Lᵀ of a quasi-definite matrix, left-looking and by supernodes.
//
// Such a matrix needs no pivoting (Vanderbei, 1995), and the sign of every pivot is known beforehand. Each supernode
// gathers its own updates and writes nowhere else, so several threads can work on different ones.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <vector>

#include "lanes.hpp"
#include "schedule.hpp"
#include "supernodes.hpp"
#include "team.hpp"
#include "wide_update.hpp"

namespace sbb {

template <class T>
class Ldl {
  public:
    // The lower triangle before `factorise`, and L after it.
    std::vector<T> entries;

    // The first `positive` unknowns have positive pivots, and the others negative ones.
    Ldl(const Supernodes& pattern, const Schedule& schedule, int positive, Team<T>& team)
        : entries(pattern.stored),
          pattern_(pattern),
          schedule_(schedule),
          team_(team),
          sign_(pattern.size()),
          pivots_(pattern.size()),
          reciprocal_(pattern.size()),
          work_(pattern.size()),
          passed_(pattern.nodes.size()) {
        for (int unknown = 0; unknown < pattern.size(); unknown++) {
            sign_[pattern.place[unknown]] = unknown < positive ? 1 : -1;
        }
    }

    void factorise() {
        upwards([&](int index) {
            const Supernode& node = pattern_.nodes[index];
            for (int k = 0; k < node.width; k++) pivots_[node.first + k] = entries[node.storage + k * node.width + k];
            for_incoming(index, [&](const Supernode& source, const Update& update) { apply(source, update); });
            factorise_panel(node);
        });
    }

    // Replaces a right-hand side by the solution.
    void solve(std::vector<T>& values) {
        const int size = pattern_.size();
        for (int unknown = 0; unknown < size; unknown++) work_[pattern_.place[unknown]] = values[unknown];
        upwards([&](int index) { forward(index); });
        downwards([&](int index) { backward(pattern_.nodes[index]); });
        for (int unknown = 0; unknown < size; unknown++) values[unknown] = work_[pattern_.place[unknown]];
    }

  private:
    // A tile of 4 by 3 sums, with its operands, fills the 16 registers of AVX2.
    static constexpr int TILE_ROWS = 4;
    static constexpr int TILE_COLUMNS = 3;
    // A pivot that has cancelled to this share of its first value is rounding noise, and is replaced by a safe one.
    static constexpr double NOISE = 1e-15;
    static constexpr double LEAST_PIVOT = 1e-13;
    static constexpr double REPLACED_PIVOT = 1e-6;
    static constexpr int WIDEST = Supernodes::WIDEST;
    static constexpr int TALL = 4 * WIDEST;  // rows; so many that the supernode has a second update

    enum Direction : std::uint8_t { UPWARDS, DOWNWARDS };

    // One pass over the supernodes, from the leaves of their tree to its roots.
    template <class Action>
    void upwards(const Action& action) {
        pass(UPWARDS, [&](Span span) {
            for (int index = span.begin; index < span.end; index++) {
                action(index);
                passed_[index].store(pass_, std::memory_order_release);
            }
        });
    }

    template <class Action>
    void downwards(const Action& action) {
        pass(DOWNWARDS, [&](Span span) {
            for (int index = span.end - 1; index >= span.begin; index--) {
                action(index);
                passed_[index].store(pass_, std::memory_order_release);
            }
        });
    }

    // A leader without helpers takes all supernodes as one task, since their own order suits the caches best.
    template <class Visit>
    void pass(Direction direction, const Visit& visit) {
        pass_++;
        const int count = team_.has_helpers() ? static_cast<int>(schedule_.tasks.size()) : 1;
        team_.run(count, [&](int task, auto&) {
            visit(count == 1 ? Span{0, node_count()} : schedule_.tasks[direction == UPWARDS ? task : count - 1 - task]);
        });
    }

    // Calls action(source, update) for each update of a supernode, once the present pass has left its source.
    template <class Action>
    void for_incoming(int index, const Action& action) {
        for (int k = schedule_.first_incoming[index]; k < schedule_.first_incoming[index + 1]; k++) {
            const Update& update = schedule_.incoming[k];
            team_.await(passed_[update.source], pass_);
            action(pattern_.nodes[update.source], update);
        }
    }

    [[nodiscard]] int node_count() const { return static_cast<int>(pattern_.nodes.size()); }

    // Leaves L in the panel, and D in `pivots_`.
    void factorise_panel(const Supernode& node) {
        const int width = node.width;
        const T* panel = &entries[node.storage];
        T scaled[6 * WIDEST];
        for (int row = 0; row < width; row++) {
            divide_rows<1>(node, row, row, scaled);
            T pivot = panel[row * width + row];
            for (int k = 0; k < row; k++) pivot -= scaled[k] * panel[row * width + k];
            const double sign = sign_[node.first + row];
            const T noise = NOISE * magnitude(pivots_[node.first + row]);
            pivot = pivot * sign;
            pivot =
                sign * if_greater(pivot, noise + LEAST_PIVOT, pivot, magnitude(pivot) + 100 * noise + REPLACED_PIVOT);
            pivots_[node.first + row] = pivot;
            reciprocal_[node.first + row] = 1.0 / pivot;
        }
        int row = width;
        for (; row + 6 <= node.height; row += 6) divide_rows<6>(node, row, width, scaled);
        for (; row + 2 <= node.height; row += 2) divide_rows<2>(node, row, width, scaled);
        if (row < node.height) divide_rows<1>(node, row, width, scaled);
    }

    // Solves the leading columns of some rows against the panel's triangle. Leaves those rows of L·D in `scaled`.
    template <int ROWS>
    void divide_rows(const Supernode& node, int row, int columns, T* scaled) {
        const int width = node.width;
        T* panel = &entries[node.storage];
        T* own = panel + row * width;
        for (int column = 0; column < columns; column++) {
            T sum[ROWS];
            for (int i = 0; i < ROWS; i++) sum[i] = own[i * width + column];
            for (int k = 0; k < column; k++) {
                for (int i = 0; i < ROWS; i++) sum[i] -= scaled[k * ROWS + i] * panel[column * width + k];
            }
            const T reciprocal = reciprocal_[node.first + column];
            for (int i = 0; i < ROWS; i++) {
                scaled[column * ROWS + i] = sum[i];
                own[i * width + column] = sum[i] * reciprocal;
            }
        }
    }

    // Tiles on the diagonal also write above it, where the target's panel has room that nothing reads.
    void apply(const Supernode& source, const Update& update) {
        const T* pivots = &pivots_[source.first];
        if constexpr (lane_count<T> == 1) {
            if (WideUpdate::suits(source)) return WideUpdate::apply(pattern_, update, pivots, entries.data());
        }
        const int width = source.width;
        const T* rows = &entries[source.storage + update.from * width];
        T scaled[WIDEST * WIDEST];  // the rows of L·D that stand for the target's columns
        for (int row = 0; row < update.to - update.from; row++) {
            for (int k = 0; k < width; k++) scaled[row * width + k] = rows[row * width + k] * pivots[k];
        }
        int row = update.from;
        for (; row + TILE_ROWS <= source.height; row += TILE_ROWS) apply_rows<TILE_ROWS>(source, update, row, scaled);
        for (; row < source.height; row++) apply_rows<1>(source, update, row, scaled);
    }

    template <int ROWS>
    void apply_rows(const Supernode& source, const Update& update, int row, const T* scaled) {
        const int width = source.width;
        const int* offsets = &pattern_.offsets[update.offsets + row - update.from];
        const int* columns = &pattern_.rows[source.rows + update.from];
        const T* left = &entries[source.storage + row * width];
        int count = std::min(update.to, row + ROWS) - update.from;
        for (; count >= TILE_COLUMNS; count -= TILE_COLUMNS) {
            subtract_tile<ROWS, TILE_COLUMNS>(width, left, scaled, offsets, columns);
            scaled += TILE_COLUMNS * width;
            columns += TILE_COLUMNS;
        }
        if (count == 2) subtract_tile<ROWS, 2>(width, left, scaled, offsets, columns);
        if (count == 1) subtract_tile<ROWS, 1>(width, left, scaled, offsets, columns);
    }

    template <int ROWS, int COLUMNS>
    void subtract_tile(int width, const T* left, const T* right, const int* offsets, const int* columns) {
        T sum[ROWS][COLUMNS] = {};
        for (int k = 0; k < width; k++) {
            for (int i = 0; i < ROWS; i++) {
                for (int j = 0; j < COLUMNS; j++) sum[i][j] += left[i * width + k] * right[j * width + k];
            }
        }
        T* factor = entries.data();
        for (int i = 0; i < ROWS; i++) {
            for (int j = 0; j < COLUMNS; j++) factor[offsets[i] + columns[j]] -= sum[i][j];
        }
    }

    void forward(int index) {
        for_incoming(index, [&](const Supernode& source, const Update& update) {
            for (int row = update.from; row < update.to; row++) forward_row(source, row, source.width);
        });
        const Supernode& node = pattern_.nodes[index];
        for (int row = 1; row < node.width; row++) forward_row(node, row, row);
    }

    void forward_row(const Supernode& node, int row, int columns) {
        const T* line = &entries[node.storage + row * node.width];
        const T* own = &work_[node.first];
        T sum = line[0] * own[0];
        for (int k = 1; k < columns; k++) sum += line[k] * own[k];
        work_[pattern_.rows[node.rows + row]] -= sum;
    }

    void backward(const Supernode& node) {
        for (int column = node.first; column < node.first + node.width; column++) work_[column] *= reciprocal_[column];
        int end = node.height;
        if (node.height >= TALL) {  // most of its rows need not wait for the parent
            const Update& beyond_parent = pattern_.updates[node.first_update + 1];
            backward_from(node, beyond_parent, end);
            end = beyond_parent.from;
        }
        if (end > node.width) backward_from(node, pattern_.updates[node.first_update], end);
        T* own = &work_[node.first];
        for (int row = node.width - 1; row > 0; row--) {
            const T* line = &entries[node.storage + row * node.width];
            const T value = own[row];
            for (int k = 0; k < row; k++) own[k] -= line[k] * value;
        }
    }

    // Subtracts the rows from an update's first one up to `end`. They belong to its target and to that one's
    // ancestors, which the pass finishes earlier, so one wait covers them all.
    void backward_from(const Supernode& node, const Update& update, int end) {
        team_.await(passed_[update.target], pass_);
        int column = 0;
        for (; column + 4 <= node.width; column += 4) backward_below<4>(node, {update.from, end}, column);
        for (; column < node.width; column++) backward_below<1>(node, {update.from, end}, column);
    }

    template <int COLUMNS>
    void backward_below(const Supernode& node, Span span, int column) {
        const int* rows = &pattern_.rows[node.rows];
        T sum[COLUMNS] = {};
        for (int row = span.begin; row < span.end; row++) {
            const T* line = &entries[node.storage + row * node.width + column];
            for (int k = 0; k < COLUMNS; k++) sum[k] += line[k] * work_[rows[row]];
        }
        for (int k = 0; k < COLUMNS; k++) work_[node.first + column + k] -= sum[k];
    }

    const Supernodes& pattern_;
    const Schedule& schedule_;
    Team<T>& team_;
    std::vector<double> sign_;
    std::vector<T> pivots_;      // D; until a supernode is factorised, its diagonal before any update
    std::vector<T> reciprocal_;  // of D
    std::vector<T> work_;
    unsigned pass_ = 0;
    std::vector<std::atomic<unsigned>> passed_;  // by supernode, the last pass that is done with it
};

}  // namespace sbb
