// The numerical factorisation L·D·Lᵀ of a quasi-definite matrix, right-looking and by supernodes.
//
// Such a matrix needs no pivoting (Vanderbei, 1995), and the sign of every pivot is known beforehand.
#pragma once

#include <algorithm>
#include <vector>

#include "lanes.hpp"
#include "supernodes.hpp"
#include "wide_update.hpp"

namespace sbb {

template <class T>
class Ldl {
  public:
    // The lower triangle before `factorise`, and L after it. The last entry is a sink for values that nobody needs.
    std::vector<T> entries;

    // The first `positive` unknowns have positive pivots, and the others negative ones.
    Ldl(const Supernodes& pattern, int positive)
        : entries(pattern.stored + 1),
          pattern_(pattern),
          sign_(pattern.size()),
          sizes_(pattern.size()),
          reciprocal_(pattern.size()),
          scaled_(pattern.largest_panel),
          work_(pattern.size()),
          wide_(pattern) {
        for (int unknown = 0; unknown < pattern.size(); unknown++) {
            sign_[pattern.place[unknown]] = unknown < positive ? 1 : -1;
        }
    }

    void factorise() {
        for (const Supernode& node : pattern_.nodes) {
            for (int k = 0; k < node.width; k++) {
                sizes_[node.first + k] = magnitude(entries[node.storage + k * node.width + k]);
            }
        }
        for (const Supernode& node : pattern_.nodes) {
            factorise_panel(node);
            if constexpr (lane_count<T> == 1) {
                if (WideUpdate::suits(node)) {
                    wide_.apply(node, scaled_.data(), entries.data());
                    continue;
                }
            }
            for (int index = node.first_update; index < node.last_update; index++) apply(node, pattern_.updates[index]);
        }
    }

    // Replaces a right-hand side by the solution.
    void solve(std::vector<T>& values) {
        const int size = pattern_.size();
        for (int unknown = 0; unknown < size; unknown++) work_[pattern_.place[unknown]] = values[unknown];
        for (const Supernode& node : pattern_.nodes) forward(node);
        for (int column = 0; column < size; column++) work_[column] *= reciprocal_[column];
        for (auto node = pattern_.nodes.rbegin(); node != pattern_.nodes.rend(); ++node) backward(*node);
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

    // Leaves L in the panel, and L·D in `scaled_`.
    void factorise_panel(const Supernode& node) {
        const int width = node.width;
        const T* panel = &entries[node.storage];
        for (int row = 0; row < width; row++) {
            divide_rows<1>(node, row, row);
            T pivot = panel[row * width + row];
            for (int k = 0; k < row; k++) pivot -= scaled_[row * width + k] * panel[row * width + k];
            const double sign = sign_[node.first + row];
            const T noise = NOISE * sizes_[node.first + row];
            pivot = pivot * sign;
            reciprocal_[node.first + row] =
                sign / if_greater(pivot, noise + LEAST_PIVOT, pivot, magnitude(pivot) + 100 * noise + REPLACED_PIVOT);
        }
        int row = width;
        for (; row + 6 <= node.height; row += 6) divide_rows<6>(node, row, width);
        for (; row + 2 <= node.height; row += 2) divide_rows<2>(node, row, width);
        if (row < node.height) divide_rows<1>(node, row, width);
    }

    // Solves the leading columns of some rows against the panel's triangle.
    template <int ROWS>
    void divide_rows(const Supernode& node, int row, int columns) {
        const int width = node.width;
        T* panel = &entries[node.storage];
        T* own = panel + row * width;
        T* scaled = &scaled_[row * width];
        for (int column = 0; column < columns; column++) {
            T sum[ROWS];
            for (int i = 0; i < ROWS; i++) sum[i] = own[i * width + column];
            for (int k = 0; k < column; k++) {
                for (int i = 0; i < ROWS; i++) sum[i] -= scaled[i * width + k] * panel[column * width + k];
            }
            const T reciprocal = reciprocal_[node.first + column];
            for (int i = 0; i < ROWS; i++) {
                scaled[i * width + column] = sum[i];
                own[i * width + column] = sum[i] * reciprocal;
            }
        }
    }

    // Tiles on the diagonal also write above it, where the target's panel has room that nothing reads.
    void apply(const Supernode& node, const Update& update) {
        int row = update.from;
        for (; row + TILE_ROWS <= node.height; row += TILE_ROWS) apply_rows<TILE_ROWS>(node, update, row);
        for (; row < node.height; row++) apply_rows<1>(node, update, row);
    }

    template <int ROWS>
    void apply_rows(const Supernode& node, const Update& update, int row) {
        const int* offsets = &pattern_.offsets[update.offsets + row - update.from];
        const int end = std::min(update.to, row + ROWS);
        int column = update.from;
        for (; column + TILE_COLUMNS <= end; column += TILE_COLUMNS) {
            subtract_tile<ROWS, TILE_COLUMNS>(node, offsets, row, column);
        }
        if (end - column == 2) subtract_tile<ROWS, 2>(node, offsets, row, column);
        if (end - column == 1) subtract_tile<ROWS, 1>(node, offsets, row, column);
    }

    template <int ROWS, int COLUMNS>
    void subtract_tile(const Supernode& node, const int* offsets, int row, int column) {
        const int width = node.width;
        const T* left = &scaled_[row * width];
        const T* right = &entries[node.storage + column * width];
        T sum[ROWS][COLUMNS] = {};
        for (int k = 0; k < width; k++) {
            for (int i = 0; i < ROWS; i++) {
                for (int j = 0; j < COLUMNS; j++) sum[i][j] += left[i * width + k] * right[j * width + k];
            }
        }
        const int* columns = &pattern_.rows[node.rows + column];
        T* factor = entries.data();
        for (int i = 0; i < ROWS; i++) {
            for (int j = 0; j < COLUMNS; j++) factor[offsets[i] + columns[j]] -= sum[i][j];
        }
    }

    void forward(const Supernode& node) {
        const int* rows = &pattern_.rows[node.rows];
        const T* own = &work_[node.first];
        for (int row = 1; row < node.height; row++) {
            const T* line = &entries[node.storage + row * node.width];
            T sum = line[0] * own[0];
            for (int k = 1, end = std::min(row, node.width); k < end; k++) sum += line[k] * own[k];
            work_[rows[row]] -= sum;
        }
    }

    void backward(const Supernode& node) {
        int column = 0;
        for (; column + 4 <= node.width; column += 4) backward_below<4>(node, column);
        for (; column < node.width; column++) backward_below<1>(node, column);
        T* own = &work_[node.first];
        for (int row = node.width - 1; row > 0; row--) {
            const T* line = &entries[node.storage + row * node.width];
            const T value = own[row];
            for (int k = 0; k < row; k++) own[k] -= line[k] * value;
        }
    }

    template <int COLUMNS>
    void backward_below(const Supernode& node, int column) {
        const int* rows = &pattern_.rows[node.rows];
        T sum[COLUMNS] = {};
        for (int row = node.width; row < node.height; row++) {
            const T* line = &entries[node.storage + row * node.width + column];
            for (int k = 0; k < COLUMNS; k++) sum[k] += line[k] * work_[rows[row]];
        }
        for (int k = 0; k < COLUMNS; k++) work_[node.first + column + k] -= sum[k];
    }

    const Supernodes& pattern_;
    std::vector<double> sign_;
    std::vector<T> sizes_;       // of the diagonal, before the factorisation
    std::vector<T> reciprocal_;  // of D
    std::vector<T> scaled_;
    std::vector<T> work_;
    WideUpdate wide_;
};

}  // namespace sbb
