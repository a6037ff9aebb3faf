// An order of elimination that keeps the factor sparse: minimum degree on the quotient graph (George and Liu, 1989).
//
// The matrix is given as a union of cliques, called elements. Eliminating an unknown replaces all its elements by
// their union. Unknowns that belong to the same elements are merged, and leave together.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <functional>
#include <queue>
#include <tuple>
#include <utility>
#include <vector>

namespace sbb {

using Indices = std::vector<int>;

class MinimumDegree {
  public:
    // An unknown from `first_waiting` on has almost no diagonal entry, so it waits until a neighbour has left.
    MinimumDegree(int size, int first_waiting, std::vector<Indices> elements)
        : size_(size),
          first_waiting_(first_waiting),
          members_(std::move(elements)),
          elements_of_(size),
          merged_(size),
          weight_(size, 1),
          score_(size, 0.0),
          in_pivot_(size, -1),
          counted_(size, -1) {}

    Indices order() {
        const Indices dense = set_dense_aside();
        for (int unknown = 0; unknown < size_; unknown++) {
            if (weight_[unknown] > 0) rank(unknown, degree(unknown, members_), 0, unknown >= first_waiting_);
        }
        Indices order;
        while (!queue_.empty()) {
            const auto [score, pivot] = queue_.top();
            queue_.pop();
            if (weight_[pivot] == 0 || score != score_[pivot]) continue;  // merged, or ranked again since
            Indices& group = merged_[pivot];
            group.push_back(pivot);
            std::sort(group.begin(), group.end());
            order.insert(order.end(), group.begin(), group.end());
            eliminate(pivot);
        }
        order.insert(order.end(), dense.begin(), dense.end());
        return order;
    }

  private:
    using Entry = std::pair<double, int>;

    // An unknown with very many neighbours, such as a cutoff's row, would slow every step. It goes last anyway.
    Indices set_dense_aside() {
        for (int element = 0; element < static_cast<int>(members_.size()); element++) {
            for (const int unknown : members_[element]) elements_of_[unknown].push_back(element);
        }
        Indices dense;
        for (int unknown = 0; unknown < size_; unknown++) {
            if (static_cast<double>(elements_of_[unknown].size()) > 200 + 5 * std::sqrt(size_)) {
                dense.push_back(unknown);
                weight_[unknown] = 0;
            }
        }
        outside_.resize(members_.size());
        visited_.assign(members_.size(), -1);
        return dense;
    }

    // The weight of the other unknowns that the given lists hold for an unknown's elements.
    int degree(int unknown, const std::vector<Indices>& lists) {
        int total = 0;
        counted_[unknown] = ++stamp_;
        for (const int element : elements_of_[unknown]) {
            for (const int other : lists[element]) {
                total += counted_[other] == stamp_ ? 0 : weight_[other];
                counted_[other] = stamp_;
            }
        }
        return total;
    }

    // The score estimates the fill for each unknown of the group (Rothberg and Eisenstat, 1998).
    void rank(int unknown, double neighbours, double joined_already, bool waits) {
        const double fill = neighbours * (neighbours - 1) - joined_already * (joined_already - 1);
        score_[unknown] = waits ? 1e300 : fill / weight_[unknown];
        queue_.emplace(score_[unknown], unknown);
    }

    void eliminate(int pivot) {
        weight_[pivot] = 0;
        Indices front;
        for (const int element : elements_of_[pivot]) {
            for (const int unknown : members_[element]) {
                if (weight_[unknown] > 0 && in_pivot_[unknown] != pivot) front.push_back(unknown);
                in_pivot_[unknown] = pivot;
            }
            Indices().swap(members_[element]);
        }
        for (const int unknown : front) drop_absorbed_elements(unknown, pivot);
        merge_twins(front);
        int total = 0;
        for (const int unknown : front) total += weight_[unknown];
        const int element = static_cast<int>(members_.size());
        for (const int unknown : front) {
            const int inside = total - weight_[unknown];
            rank(unknown, inside + degree(unknown, outside_), inside, false);
            elements_of_[unknown].push_back(element);
        }
        members_.push_back(std::move(front));
        outside_.emplace_back();
        visited_.push_back(-1);
    }

    // Lists what each element has outside the pivot's front. One with nothing there adds no information.
    void drop_absorbed_elements(int unknown, int pivot) {
        Indices& elements = elements_of_[unknown];
        for (const int element : elements) {
            if (visited_[element] == pivot) continue;
            visited_[element] = pivot;
            outside_[element].clear();
            for (const int other : members_[element]) {
                if (weight_[other] > 0 && in_pivot_[other] != pivot) outside_[element].push_back(other);
            }
        }
        const auto absorbed = [&](int element) { return outside_[element].empty(); };
        elements.erase(std::remove_if(elements.begin(), elements.end(), absorbed), elements.end());
    }

    void merge_twins(Indices& front) {
        const auto before = [&](int a, int b) { return std::tie(elements_of_[a], a) < std::tie(elements_of_[b], b); };
        std::sort(front.begin(), front.end(), before);
        Indices leaders;
        for (const int unknown : front) {
            if (leaders.empty() || elements_of_[leaders.back()] != elements_of_[unknown]) {
                leaders.push_back(unknown);
                continue;
            }
            Indices& group = merged_[leaders.back()];
            group.push_back(unknown);
            group.insert(group.end(), merged_[unknown].begin(), merged_[unknown].end());
            weight_[leaders.back()] += std::exchange(weight_[unknown], 0);
        }
        front = std::move(leaders);
    }

    int size_;
    int first_waiting_;
    std::vector<Indices> members_;      // by element
    std::vector<Indices> outside_;      // by element: its members outside the present front
    Indices visited_;                   // by element: the pivot for which `outside_` was listed
    std::vector<Indices> elements_of_;  // by unknown, ascending
    std::vector<Indices> merged_;       // by unknown: those that leave with it
    Indices weight_;                    // by unknown: the size of its group, or 0 once it is merged or eliminated
    std::vector<double> score_;
    Indices in_pivot_;
    std::vector<std::int64_t> counted_;
    std::int64_t stamp_ = 0;
    std::priority_queue<Entry, std::vector<Entry>, std::greater<>> queue_;
};

}  // namespace sbb
