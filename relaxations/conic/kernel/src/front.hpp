// One dense front of a multifrontal factorisation L·D·Lᵀ, where D has blocks of order 1 and 2.
//
// Only the leading *candidates* may be pivots. The *growth* of a pivot is the largest entry that it would give L.
// Candidates whose growth is too large are left over, and wait for the parent's front (Duff and Reid, 1983).
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <limits>
#include <utility>
#include <vector>

#include "lanes.hpp"
#include "ordering.hpp"

namespace sbb {

// A column's part of the inverse of D.
struct InversePivot {
    double diagonal;
    double below;  // zero, unless a block of order 2 starts here
};

class Front {
  public:
    Indices columns;                   // of the whole matrix; pivoting reorders the candidates
    std::vector<InversePivot> pivots;  // of the leading columns, which have been eliminated and hold L
    int negative = 0;                  // eigenvalues of those pivots

    [[nodiscard]] int size() const { return static_cast<int>(columns.size()); }

    [[nodiscard]] int eliminated() const { return static_cast<int>(pivots.size()); }

    // Only the lower triangle has a meaning.
    double* column(int index) { return entries_.data() + index * stride_; }

    // Call it once `columns` is set.
    void clear() {
        stride_ = size() + TILE_ROWS - 1 - (size() + TILE_ROWS - 1) % TILE_ROWS;
        const auto needed = static_cast<std::size_t>(stride_ * (size() + TILE_COLUMNS));
        if (entries_.size() < needed) entries_.resize(needed);
        for (int j = 0; j < size(); j++) std::fill(column(j) + (j - j % TILE_ROWS), column(j) + stride_, 0.0);
        pivots.clear();
        negative = 0;
    }

    // Works on one panel of candidates at a time, and then updates all later columns at once.
    // Rather than leave over more than `most_left`, it takes pivots of any growth.
    void eliminate(int candidates, int most_left) {
        for (int end = 0; end < candidates;) {
            const int first = eliminated();
            end = std::min(end + PANEL, candidates);
            const auto needed = static_cast<std::size_t>(stride_ * (end - first) + TILE_COLUMNS);
            if (unscaled_.size() < needed) unscaled_.resize(needed);
            for (const double most_growth : {SMALL_GROWTH, MOST_GROWTH}) {
                while (take_pivots(first, end, most_growth)) continue;
            }
            while (end == candidates && end - eliminated() > most_left && take_pivots(first, end, ANY_GROWTH)) continue;
            update_later_columns(first, end);
        }
    }

  private:
    static constexpr int PANEL = 24;
    static constexpr double SMALL_GROWTH = 1e2;  // such pivots go first
    static constexpr double MOST_GROWTH = 1e7;   // iterative refinement wins back the digits that this loses
    static constexpr double ANY_GROWTH = 1e100;
    static constexpr int LANES = lane_count<Lanes>;
    static constexpr int TILE_ROWS = 2 * LANES;
    static constexpr int TILE_COLUMNS = 4;

    double& at(int one, int other) { return column(std::min(one, other))[std::max(one, other)]; }

    // One pass over the panel's candidates. Returns whether any became a pivot.
    bool take_pivots(int first, int end, double most_growth) {
        const int before = eliminated();
        for (int j = before; j < end; j = std::max(j + 1, eliminated())) {
            const double diagonal = std::abs(at(j, j));
            const double largest = largest_beside(j, j);
            const double growth = diagonal > 0 ? largest / diagonal : std::numeric_limits<double>::infinity();
            const int partner = growth <= SMALL_GROWTH ? j : strongest_partner(j, end);
            if (partner != j && growth_of_pair(j, partner) <= std::min(growth, most_growth)) {
                swap(eliminated(), std::min(j, partner));
                swap(eliminated() + 1, std::max(j, partner));
                pivot_on_two(first, end);
            } else if (growth <= most_growth) {
                swap(eliminated(), j);
                pivot_on_one(first, end);
            }
        }
        return eliminated() > before;
    }

    // The largest entry of a candidate's column, outside the rows `j` and `skipped`.
    double largest_beside(int j, int skipped) {
        const double held = std::exchange(at(j, skipped), 0.0);
        double largest = 0;
        for (int i = eliminated(); i < j; i++) largest = std::max(largest, std::abs(column(i)[j]));
        const double* own = column(j);
        int i = j + 1;
        if (size() - i >= TILE_ROWS) {
            Lanes most{};
            for (; i + LANES <= size(); i += LANES) most = greater_of(most, magnitude(load(own + i)));
            for (int k = 0; k < LANES; k++) largest = std::max(largest, lane(most, k));
        }
        for (; i < size(); i++) largest = std::max(largest, std::abs(own[i]));
        at(j, skipped) = held;
        return largest;
    }

    // `j` itself if no other candidate of the panel has an entry in its column.
    int strongest_partner(int j, int end) {
        int partner = j;
        double strongest = 0;
        for (int i = eliminated(); i < end; i++) {
            if (i == j || !(std::abs(at(i, j)) > strongest)) continue;
            strongest = std::abs(at(i, j));
            partner = i;
        }
        return partner;
    }

    double growth_of_pair(int one, int other) {
        const double a = at(one, one);
        const double b = at(one, other);
        const double c = at(other, other);
        const double determinant = std::abs(a * c - b * b);
        if (!(determinant > b * b / 2)) return std::numeric_limits<double>::infinity();  // its terms cancel
        const double first = largest_beside(one, other);
        const double second = largest_beside(other, one);
        return std::max(std::abs(c) * first + std::abs(b) * second, std::abs(b) * first + std::abs(a) * second) /
               determinant;
    }

    void swap(int early, int late) {
        if (early == late) return;
        std::swap(columns[early], columns[late]);
        std::swap(at(early, early), at(late, late));
        for (int i = 0; i < early; i++) std::swap(column(i)[early], column(i)[late]);
        for (int i = early + 1; i < late; i++) std::swap(column(early)[i], column(i)[late]);
        std::swap_ranges(column(early) + late + 1, column(early) + size(), column(late) + late + 1);
    }

    // Column `j` of L·D, for a pivot of the panel that starts at `first`.
    double* unscaled(int j, int first) { return unscaled_.data() + (j - first) * stride_; }

    void pivot_on_one(int first, int end) {
        const int j = eliminated();
        const double inverse = 1 / at(j, j);
        double* own = column(j);
        double* kept = unscaled(j, first);
        for (int i = j - j % LANES; i < size(); i += LANES) {
            store(kept + i, load(own + i));
            store(own + i, load(own + i) * inverse);
        }
        negative += inverse < 0 ? 1 : 0;
        pivots.push_back({inverse, 0});
        update_panel(j, first, end);
    }

    void pivot_on_two(int first, int end) {
        const int j = eliminated();
        const double determinant = at(j, j) * at(j + 1, j + 1) - at(j, j + 1) * at(j, j + 1);
        const double a = at(j + 1, j + 1) / determinant;
        const double b = -at(j, j + 1) / determinant;
        const double c = at(j, j) / determinant;
        for (int i = j - j % LANES; i < size(); i += LANES) {
            const Lanes left = load(column(j) + i);
            const Lanes right = load(column(j + 1) + i);
            store(unscaled(j, first) + i, left);
            store(unscaled(j + 1, first) + i, right);
            store(column(j) + i, left * a + right * b);
            store(column(j + 1) + i, left * b + right * c);
        }
        at(j, j + 1) = 0;
        negative += determinant < 0 ? 1 : (a < 0 ? 2 : 0);
        pivots.insert(pivots.end(), {{a, b}, {c, 0}});
        update_panel(j, first, end);
        update_panel(j + 1, first, end);
    }

    void update_panel(int pivot, int first, int end) {
        const double* own = column(pivot);
        for (int j = eliminated(); j < end; j++) {
            const double weight = unscaled(pivot, first)[j];
            if (weight == 0) continue;
            double* target = column(j);
            for (int i = j - j % LANES; i < size(); i += LANES) {
                store(target + i, load(target + i) - load(own + i) * weight);
            }
        }
    }

    // Whole tiles are updated. What they write above the diagonal, or past the last column, is never used.
    void update_later_columns(int first, int end) {
        const int count = eliminated() - first;
        for (int j = end; j < size() && count > 0; j += TILE_COLUMNS) {
            for (int i = j - j % TILE_ROWS; i < size(); i += TILE_ROWS) {
                Lanes sums[TILE_COLUMNS][2] = {};
                const double* left = column(first) + i;
                const double* right = unscaled_.data() + j;
                for (int k = 0; k < count; k++, left += stride_, right += stride_) {
                    const Lanes upper = load(left);
                    const Lanes lower = load(left + LANES);
                    for (int c = 0; c < TILE_COLUMNS; c++) {
                        sums[c][0] += upper * right[c];
                        sums[c][1] += lower * right[c];
                    }
                }
                for (int c = 0; c < TILE_COLUMNS; c++) {
                    double* target = column(j + c) + i;
                    store(target, load(target) - sums[c][0]);
                    store(target + LANES, load(target + LANES) - sums[c][1]);
                }
            }
        }
    }

    std::vector<double> entries_;   // column by column
    std::vector<double> unscaled_;  // the panel's columns of L·D
    std::ptrdiff_t stride_ = 0;
};

}  // namespace sbb
