// Factorises a sparse symmetric matrix that is not quasi-definite, and counts its negative eigenvalues.
//
// The Newton systems of the exact problem are of this kind. Unlike those of `ldl.hpp`, they need pivoting.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <numeric>
#include <vector>

#include "assembly_tree.hpp"
#include "front.hpp"
#include "lanes.hpp"

namespace sbb {

class Multifrontal {
  public:
    static constexpr int SINGULAR = -2;

    // See `AssemblyTree`. Entries in the same place, or in mirrored places, are added up.
    Multifrontal(const Indices& group, const int* rows, const int* columns, std::size_t entries)
        : tree_(group, rows, columns, entries), slots_(entries), position_(group.size()) {
        list_entries(rows, columns);
    }

    // Returns the number of negative eigenvalues, or SINGULAR.
    int factorise(const double* values) {
        std::fill(values_.begin(), values_.end(), 0.0);
        for (std::size_t entry = 0; entry < slots_.size(); entry++) values_[slots_[entry]] += values[entry];
        factor_.clear();
        passed_.clear();
        pivots_.clear();
        int negative = 0;
        for (const AssemblyTree::Node& node : tree_.nodes) {
            const int candidates = assemble(node);
            front_.eliminate(candidates, node.most_left);
            negative += front_.negative;
            if (node.border.empty() && front_.eliminated() < candidates) return SINGULAR;
            keep(candidates, !node.border.empty());
        }
        return negative;
    }

    // Overwrites the right-hand side with the solution. Returns the largest residual, as a share of that side's.
    double solve(double* side, double wanted_residual) const {
        std::vector<double> right(size());
        for (int unknown = 0; unknown < size(); unknown++) right[tree_.place[unknown]] = side[unknown];
        const double scale = largest(right);
        std::vector<double> best(size());
        std::vector<double> residual = right;
        double error = scale;
        for (int round = 0; round <= MOST_REFINEMENTS && error > wanted_residual * scale; round++) {
            std::vector<double> solution = residual;
            substitute(solution);
            for (int column = 0; column < size(); column++) solution[column] += best[column];
            residual = right;
            subtract_product(solution, residual);
            const double before = std::exchange(error, largest(residual));
            if (round == 0 || error < before) best = std::move(solution);
            if (round > 0 && !(error < before / 2)) {
                error = std::min(before, error);
                break;
            }
        }
        for (int unknown = 0; unknown < size(); unknown++) side[unknown] = best[tree_.place[unknown]];
        return scale > 0 ? error / scale : 0;
    }

  private:
    static constexpr int MOST_REFINEMENTS = 4;
    static constexpr int LANES = lane_count<Lanes>;

    // Parts of fronts, one after another: their columns, and the lower triangle of a range of those.
    struct Parts {
        struct Part {
            int size;
            int leading;  // in the factor the columns that were eliminated, and else the candidates that were not
            std::size_t columns;  // where they start
            std::size_t entries;
        };
        std::vector<Part> parts;
        Indices columns;
        std::vector<double> entries;

        void clear() { shorten(0); }

        void shorten(std::size_t count) {
            if (count == parts.size()) return;
            columns.resize(parts[count].columns);
            entries.resize(parts[count].entries);
            parts.resize(count);
        }

        void add(Front& front, int first, int end, int leading) {
            parts.push_back({front.size() - first, leading, columns.size(), entries.size()});
            columns.insert(columns.end(), front.columns.begin() + first, front.columns.end());
            for (int j = first; j < end; j++) {
                entries.insert(entries.end(), front.column(j) + j, front.column(j) + front.size());
            }
        }
    };

    [[nodiscard]] int size() const { return static_cast<int>(tree_.place.size()); }

    static double largest(const std::vector<double>& values) {
        double most = 0;
        for (const double value : values) most = std::abs(value) > most || std::isnan(value) ? std::abs(value) : most;
        return most;
    }

    // Sorts the entries into the columns of the lower triangle.
    void list_entries(const int* rows, const int* columns) {
        const Indices& place = tree_.place;
        Indices ends(size() + 1);
        const int count = static_cast<int>(slots_.size());
        for (int entry = 0; entry < count; entry++) ends[std::min(place[rows[entry]], place[columns[entry]]) + 1]++;
        std::partial_sum(ends.begin(), ends.end(), ends.begin());
        Indices sorted(count);
        for (int entry = 0; entry < count; entry++) {
            sorted[ends[std::min(place[rows[entry]], place[columns[entry]])]++] = entry;
        }
        Indices slot_of_row(size(), -1);
        starts_.push_back(0);
        for (int column = 0, next = 0; column < size(); column++) {
            for (; next < ends[column]; next++) {
                const int row = std::max(place[rows[sorted[next]]], place[columns[sorted[next]]]);
                if (slot_of_row[row] < starts_.back()) {
                    slot_of_row[row] = static_cast<int>(rows_.size());
                    rows_.push_back(row);
                }
                slots_[sorted[next]] = slot_of_row[row];
            }
            starts_.push_back(static_cast<int>(rows_.size()));
        }
        values_.resize(rows_.size());
    }

    // The front's columns are those that its children left over, its own, and its border. Returns its candidates.
    int assemble(const AssemblyTree::Node& node) {
        const std::size_t first_child = passed_.parts.size() - node.children;
        Indices& columns = front_.columns;
        columns.clear();
        for (std::size_t child = first_child; child < passed_.parts.size(); child++) {
            const int* own = &passed_.columns[passed_.parts[child].columns];
            columns.insert(columns.end(), own, own + passed_.parts[child].leading);
        }
        for (int k = 0; k < node.own; k++) columns.push_back(node.first + k);
        const int candidates = front_.size();
        columns.insert(columns.end(), node.border.begin(), node.border.end());
        for (int k = 0; k < front_.size(); k++) position_[columns[k]] = k;
        front_.clear();
        for (int column = node.first; column < node.first + node.own; column++) {
            double* target = front_.column(position_[column]);
            for (int at = starts_[column]; at < starts_[column + 1]; at++) target[position_[rows_[at]]] = values_[at];
        }
        for (std::size_t child = first_child; child < passed_.parts.size(); child++) add_child(passed_.parts[child]);
        passed_.shorten(first_child);
        return candidates;
    }

    // A child's columns keep their order in its parent, so a lower triangle stays one.
    void add_child(const Parts::Part& child) {
        int* places = &passed_.columns[child.columns];
        for (int k = 0; k < child.size; k++) places[k] = position_[places[k]];
        const double* entry = &passed_.entries[child.entries];
        for (int j = 0; j < child.size; j++) {
            double* target = front_.column(places[j]);
            for (int i = j; i < child.size; i++) target[places[i]] += *entry++;
        }
    }

    void keep(int candidates, bool has_parent) {
        const int eliminated = front_.eliminated();
        factor_.add(front_, 0, eliminated, eliminated);
        pivots_.insert(pivots_.end(), front_.pivots.begin(), front_.pivots.end());
        if (has_parent) passed_.add(front_, eliminated, front_.size(), candidates - eliminated);
    }

    void substitute(std::vector<double>& vector) const {
        std::vector<double> local;
        const InversePivot* pivots = pivots_.data();
        for (const Parts::Part& part : factor_.parts) {
            gather(part, vector, local);
            forward(part, pivots, local.data());
            for (int k = 0; k < part.size; k++) vector[factor_.columns[part.columns + k]] = local[k];
            pivots += part.leading;
        }
        for (auto part = factor_.parts.rbegin(); part != factor_.parts.rend(); ++part) {
            gather(*part, vector, local);
            backward(*part, local.data());
            for (int k = 0; k < part->leading; k++) vector[factor_.columns[part->columns + k]] = local[k];
        }
    }

    void gather(const Parts::Part& part, const std::vector<double>& vector, std::vector<double>& local) const {
        if (static_cast<int>(local.size()) < part.size) local.resize(part.size);
        for (int k = 0; k < part.size; k++) local[k] = vector[factor_.columns[part.columns + k]];
    }

    // Column j of a part's L, such that its entry in row i has the index i.
    [[nodiscard]] const double* factor_column(const Parts::Part& part, std::size_t j) const {
        return factor_.entries.data() + part.entries + j * part.size - j * (j + 1) / 2;
    }

    // Solves with L and then with D.
    void forward(const Parts::Part& part, const InversePivot* pivots, double* local) const {
        for (int j = 0; j < part.leading; j++) {
            const double* column = factor_column(part, j);
            const double value = local[j];
            int i = j + 1;
            for (; i + 4 * LANES <= part.size; i += LANES) store(local + i, load(local + i) - load(column + i) * value);
            for (; i < part.size; i++) local[i] -= column[i] * value;
        }
        double from_above = 0;
        for (int j = 0; j < part.leading; j++) {
            const double value = local[j];
            local[j] = pivots[j].diagonal * value + std::exchange(from_above, pivots[j].below * value);
            if (pivots[j].below != 0) local[j] += pivots[j].below * local[j + 1];
        }
    }

    void backward(const Parts::Part& part, double* local) const {
        for (int j = part.leading - 1; j >= 0; j--) {
            const double* column = factor_column(part, j);
            double sum = 0;
            int i = part.size;
            if (i - j > 2 * LANES) {
                Lanes sums{};
                for (; i - LANES > j; i -= LANES) sums += load(column + i - LANES) * load(local + i - LANES);
                for (int k = 0; k < LANES; k++) sum += lane(sums, k);
            }
            while (--i > j) sum += column[i] * local[i];
            local[j] -= sum;
        }
    }

    void subtract_product(const std::vector<double>& vector, std::vector<double>& result) const {
        for (int column = 0; column < size(); column++) {
            double sum = 0;
            for (int at = starts_[column]; at < starts_[column + 1]; at++) {
                sum += values_[at] * vector[rows_[at]];
                if (rows_[at] != column) result[rows_[at]] -= values_[at] * vector[column];
            }
            result[column] -= sum;
        }
    }

    AssemblyTree tree_;
    Indices slots_;  // by entry of the caller, its place in `values_`
    Indices starts_;
    Indices rows_;
    std::vector<double> values_;
    Indices position_;  // by column, where it is in the present front
    Front front_;
    Parts passed_;  // what fronts have passed on, and their parents have not yet taken
    Parts factor_;
    std::vector<InversePivot> pivots_;
};

}  // namespace sbb
