// Factorises a sparse symmetric matrix that is not quasi-definite, and counts its negative eigenvalues.
//
// The Newton systems of the exact problem are of this kind. Unlike those of `ldl.hpp`, they need pivoting.
//
// Several threads may share a factorisation, a segment of the tree at a time; see `segments.hpp`. None waits for
// another: the last to finish a child of a segment goes on with that segment. The numbers do not depend on who does.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstddef>
#include <numeric>
#include <vector>

#include "assembly_tree.hpp"
#include "front.hpp"
#include "lanes.hpp"
#include "segments.hpp"

namespace sbb {

class Multifrontal {
  public:
    static constexpr int SINGULAR = -2;

    // See `AssemblyTree`. Entries in the same place, or in mirrored places, are added up.
    Multifrontal(const Indices& group, const int* rows, const int* columns, std::size_t entries)
        : tree_(group, rows, columns, entries),
          segments_(segments_of(tree_)),
          leaves_(leaves_of(segments_)),
          factors_(segments_.size()),
          slots_(entries) {
        list_entries(rows, columns);
    }

    // Begins a factorisation. It is complete once that many threads have each returned from `work`.
    void begin(const double* values, int threads) {
        std::fill(values_.begin(), values_.end(), 0.0);
        for (std::size_t entry = 0; entry < slots_.size(); entry++) values_[slots_[entry]] += values[entry];
        for (std::size_t k = 0; k < segments_.size(); k++) factors_[k].children_left = segments_[k].children.size();
        desks_.resize(threads);
        next_ = 0;
    }

    void work(int thread) {
        for (std::size_t taken = next_++; taken < leaves_.size(); taken = next_++) {
            int segment = leaves_[taken];
            do {
                factorise(segments_[segment], factors_[segment], desks_[thread]);
                segment = segments_[segment].parent;
            } while (segment != Segment::NO_PARENT && --factors_[segment].children_left == 0);
        }
    }

    // The number of negative eigenvalues, or SINGULAR.
    [[nodiscard]] int inertia() const {
        int negative = 0;
        for (const Factor& factor : factors_) {
            if (factor.is_singular) return SINGULAR;
            negative += factor.negative;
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

    // Of one segment.
    struct Factor {
        Parts fronts;
        std::vector<InversePivot> pivots;
        Parts passed;  // what its last front passes on
        int negative = 0;
        bool is_singular = false;
        std::atomic<std::size_t> children_left{0};
    };

    // What a front has passed on to its parent.
    struct Child {
        Parts* parts;
        std::size_t index;
    };

    // What one thread works with.
    struct Desk {
        Front front;
        Indices position;  // by column, where it is in the front
        Parts passed;      // what the segment's fronts have passed on, and their parents have not yet taken
        std::vector<Child> children;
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

    void factorise(const Segment& segment, Factor& factor, Desk& desk) {
        Front& front = desk.front;
        desk.position.resize(size());
        desk.passed.clear();
        factor.fronts.clear();
        factor.pivots.clear();
        factor.passed.clear();
        factor.negative = 0;
        for (int index = segment.first; index <= segment.last; index++) {
            const AssemblyTree::Node& node = tree_.nodes[index];
            const std::size_t others = desk.passed.parts.size() - (segment.children.empty() ? node.children : 0);
            desk.children.clear();
            for (const int child : segment.children) desk.children.push_back({&factors_[child].passed, 0});
            for (std::size_t k = others; k < desk.passed.parts.size(); k++) desk.children.push_back({&desk.passed, k});
            const int candidates = assemble(node, desk);
            desk.passed.shorten(others);

            front.eliminate(candidates, node.most_left);
            const int eliminated = front.eliminated();
            factor.negative += front.negative;
            factor.is_singular = node.border.empty() && eliminated < candidates;
            factor.fronts.add(front, 0, eliminated, eliminated);
            factor.pivots.insert(factor.pivots.end(), front.pivots.begin(), front.pivots.end());
            Parts& passed = index == segment.last ? factor.passed : desk.passed;
            passed.add(front, eliminated, front.size(), candidates - eliminated);
        }
    }

    // The front's columns are those that its children left over, its own, and its border. Returns its candidates.
    int assemble(const AssemblyTree::Node& node, Desk& desk) const {
        Front& front = desk.front;
        Indices& position = desk.position;
        Indices& columns = front.columns;
        columns.clear();
        for (const auto& [parts, index] : desk.children) {
            const int* own = &parts->columns[parts->parts[index].columns];
            columns.insert(columns.end(), own, own + parts->parts[index].leading);
        }
        for (int k = 0; k < node.own; k++) columns.push_back(node.first + k);
        const int candidates = front.size();
        columns.insert(columns.end(), node.border.begin(), node.border.end());
        for (int k = 0; k < front.size(); k++) position[columns[k]] = k;
        front.clear();
        for (int column = node.first; column < node.first + node.own; column++) {
            double* target = front.column(position[column]);
            for (int at = starts_[column]; at < starts_[column + 1]; at++) target[position[rows_[at]]] = values_[at];
        }
        for (const Child& child : desk.children) add_child(child, desk);
        return candidates;
    }

    // A child's columns keep their order in its parent, so a lower triangle stays one.
    static void add_child(const Child& child, Desk& desk) {
        const Parts::Part& part = child.parts->parts[child.index];
        int* places = &child.parts->columns[part.columns];
        for (int k = 0; k < part.size; k++) places[k] = desk.position[places[k]];
        const double* entry = &child.parts->entries[part.entries];
        for (int j = 0; j < part.size; j++) {
            double* target = desk.front.column(places[j]);
            for (int i = j; i < part.size; i++) target[places[i]] += *entry++;
        }
    }

    void substitute(std::vector<double>& vector) const {
        std::vector<double> local;
        for (const Factor& factor : factors_) {
            const Parts& fronts = factor.fronts;
            const InversePivot* pivots = factor.pivots.data();
            for (const Parts::Part& part : fronts.parts) {
                gather(fronts, part, vector, local);
                forward(fronts, part, pivots, local.data());
                for (int k = 0; k < part.size; k++) vector[fronts.columns[part.columns + k]] = local[k];
                pivots += part.leading;
            }
        }
        for (auto factor = factors_.rbegin(); factor != factors_.rend(); ++factor) {
            const Parts& fronts = factor->fronts;
            for (auto part = fronts.parts.rbegin(); part != fronts.parts.rend(); ++part) {
                gather(fronts, *part, vector, local);
                backward(fronts, *part, local.data());
                for (int k = 0; k < part->leading; k++) vector[fronts.columns[part->columns + k]] = local[k];
            }
        }
    }

    static void gather(const Parts& fronts, const Parts::Part& part, const std::vector<double>& vector,
                       std::vector<double>& local) {
        if (static_cast<int>(local.size()) < part.size) local.resize(part.size);
        for (int k = 0; k < part.size; k++) local[k] = vector[fronts.columns[part.columns + k]];
    }

    // Column j of a part's L, such that its entry in row i has the index i.
    static const double* factor_column(const Parts& fronts, const Parts::Part& part, std::size_t j) {
        return fronts.entries.data() + part.entries + j * part.size - j * (j + 1) / 2;
    }

    // Solves with L and then with D.
    static void forward(const Parts& fronts, const Parts::Part& part, const InversePivot* pivots, double* local) {
        for (int j = 0; j < part.leading; j++) {
            const double* column = factor_column(fronts, part, j);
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

    static void backward(const Parts& fronts, const Parts::Part& part, double* local) {
        for (int j = part.leading - 1; j >= 0; j--) {
            const double* column = factor_column(fronts, part, j);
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
    std::vector<Segment> segments_;
    Indices leaves_;
    std::vector<Factor> factors_;  // by segment
    Indices slots_;                // by entry of the caller, its place in `values_`
    Indices starts_;
    Indices rows_;
    std::vector<double> values_;
    std::vector<Desk> desks_;           // by thread
    std::atomic<std::size_t> next_{0};  // the first leaf that no thread has taken
};

}  // namespace sbb
