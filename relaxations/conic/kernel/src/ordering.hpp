// An order of elimination that keeps the factor sparse: minimum local fill (Tinney and Walker, 1967).
//
// Eliminating an unknown joins all its neighbours to each other, and its *fill* is the number of pairs that this joins
// anew. The fills are kept exact as the graph changes (Wing and Huang, 1975). An estimate would be quicker, but misses
// that most neighbours already share a cone, and can triple the work of a factorisation.
//
// Twins are neighbours that have all other neighbours in common. They are merged into one group, and leave together.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <numeric>
#include <random>
#include <set>
#include <utility>
#include <vector>

namespace sbb {

using Indices = std::vector<int>;

class MinimumFill {
  public:
    // The matrix is given as a union of cliques, called elements.
    // An unknown from `first_waiting` on has almost no diagonal entry, so it waits until a neighbour has left.
    MinimumFill(int size, int first_waiting, const std::vector<Indices>& elements) : groups_(size), marks_(size) {
        std::mt19937_64 random;  // NOLINT(bugprone-random-generator-seed): the order must be the same in every run
        for (int unknown = 0; unknown < size; unknown++) {
            Group& group = groups_[unknown];
            group.members = {unknown};
            group.tag = group.signature = random();
            group.waits = unknown >= first_waiting;
        }
        list_neighbours(elements);
        Indices all(size);
        std::iota(all.begin(), all.end(), 0);
        merge_twins(all);
        count_fills();
        for (const int index : all) rank(index);
    }

    Indices order() {
        Indices order;
        while (!queue_.empty()) {
            const int pivot = queue_.begin()->second;
            Indices& members = groups_[pivot].members;
            std::sort(members.begin(), members.end());  // those that had to wait go last
            order.insert(order.end(), members.begin(), members.end());
            eliminate(pivot);
        }
        order.insert(order.end(), dense_.begin(), dense_.end());
        return order;
    }

  private:
    using Count = std::int64_t;

    struct Group {
        Indices members;
        Indices neighbours;  // groups; some may have gone
        Count weight = 1;    // the number of members, or 0 once it has gone
        Count degree = 0;    // the weight of its neighbours
        Count fill = 0;
        std::uint64_t tag = 0;        // random
        std::uint64_t signature = 0;  // the sum of its own tag and its neighbours', which twins have in common
        bool waits = false;
        bool stale = false;  // its fill has changed since it was ranked
        double score = 0;    // under which it is in the queue
    };

    // An unknown with very many neighbours, such as a cutoff's row, would slow every step. It goes last anyway.
    void list_neighbours(const std::vector<Indices>& elements) {
        std::vector<std::vector<const Indices*>> elements_of(groups_.size());
        for (const Indices& element : elements) {
            for (const int unknown : element) elements_of[unknown].push_back(&element);
        }
        const int size = static_cast<int>(groups_.size());
        for (int unknown = 0; unknown < size; unknown++) {
            if (static_cast<double>(elements_of[unknown].size()) <= 200 + 5 * std::sqrt(size)) continue;
            dense_.push_back(unknown);
            groups_[unknown].weight = 0;
        }
        for (int unknown = 0; unknown < size; unknown++) {
            marks_[unknown] = ++mark_;
            for (const Indices* element : elements_of[unknown]) {
                for (const int other : *element) {
                    if (std::exchange(marks_[other], mark_) != mark_ && groups_[other].weight > 0) link(unknown, other);
                }
            }
        }
    }

    // Of all pairs of a group's neighbours, those that form a triangle with it are joined already.
    void count_fills() {
        std::vector<Indices> later(groups_.size());
        for (int index = 0; index < static_cast<int>(groups_.size()); index++) {
            Count earlier = 0;
            for (const int other : present_neighbours(index)) {
                groups_[index].fill += earlier * groups_[other].weight;
                earlier += groups_[other].weight;
                if (other > index) later[index].push_back(other);
            }
        }
        for (std::size_t first = 0; first < groups_.size(); first++) {
            Group& one = groups_[first];
            mark(later[first]);
            for (const int second : later[first]) {
                Group& two = groups_[second];
                const Count pairs = one.weight * two.weight;
                Count thirds = 0;
                for (const int third : later[second]) {
                    if (marks_[third] != mark_) continue;
                    groups_[third].fill -= pairs;
                    thirds += groups_[third].weight;
                }
                one.fill -= two.weight * thirds;
                two.fill -= one.weight * thirds;
            }
        }
    }

    void eliminate(int pivot) {
        Group& leaving = groups_[pivot];
        const Indices front = present_neighbours(pivot);
        for (auto one = front.begin(); one != front.end() && leaving.fill > 0; ++one) {
            mark(present_neighbours(*one));
            for (auto other = one + 1; other != front.end(); ++other) {
                if (marks_[*other] != mark_) join(*one, *other);
            }
        }
        for (const int index : front) {
            Group& group = groups_[index];
            group.degree -= leaving.weight;
            group.fill -= leaving.weight * (group.degree - (leaving.degree - group.weight));
            group.waits = false;
            note_change(index);
        }
        remove(pivot);
        merge_twins(front);
        for (const int index : stale_) rank(index);
        stale_.clear();
    }

    // The neighbours of `one` must be marked, and stay so.
    void join(int one, int other) {
        const Count pairs = groups_[one].weight * groups_[other].weight;
        Count common = 0;
        for (const int third : groups_[other].neighbours) {
            if (marks_[third] != mark_) continue;
            groups_[third].fill -= pairs;
            common += groups_[third].weight;
            note_change(third);
        }
        for (const auto& [from, to] : {std::pair{one, other}, std::pair{other, one}}) {
            groups_[from].fill += groups_[to].weight * (groups_[from].degree - common);
            link(from, to);
        }
        marks_[other] = mark_;
    }

    // That changes no fill. Should two signatures agree by chance, the order would be a little worse, but still valid.
    void merge_twins(const Indices& candidates) {
        std::vector<std::pair<std::uint64_t, int>> sorted;
        for (const int index : candidates) {
            if (groups_[index].weight > 0) sorted.emplace_back(groups_[index].signature, index);
        }
        std::sort(sorted.begin(), sorted.end());
        for (std::size_t first = 0, next = 1; next < sorted.size(); next++) {
            if (sorted[next].first != sorted[first].first) {
                first = next;
                continue;
            }
            Group& kept = groups_[sorted[first].second];
            const Group& twin = groups_[sorted[next].second];
            kept.members.insert(kept.members.end(), twin.members.begin(), twin.members.end());
            kept.weight += twin.weight;
            kept.degree -= twin.weight;
            remove(sorted[next].second);
        }
    }

    void link(int from, int to) {
        groups_[from].neighbours.push_back(to);
        groups_[from].degree += groups_[to].weight;
        groups_[from].signature += groups_[to].tag;
    }

    void remove(int index) {
        Group& group = groups_[index];
        for (const int other : std::exchange(group.neighbours, {})) groups_[other].signature -= group.tag;
        group.weight = 0;
        queue_.erase({group.score, index});
    }

    const Indices& present_neighbours(int index) {
        Indices& own = groups_[index].neighbours;
        own.erase(std::remove_if(own.begin(), own.end(), [&](int other) { return groups_[other].weight == 0; }),
                  own.end());
        return own;
    }

    void mark(const Indices& indices) {
        mark_++;
        for (const int index : indices) marks_[index] = mark_;
    }

    void note_change(int index) {
        if (!std::exchange(groups_[index].stale, true)) stale_.push_back(index);
    }

    // A large group may cause somewhat more fill than a small one (Rothberg and Eisenstat, 1998).
    void rank(int index) {
        Group& group = groups_[index];
        group.stale = false;
        if (group.weight == 0) return;
        queue_.erase({group.score, index});
        group.score = group.waits ? 1e300 : static_cast<double>(group.fill) / std::sqrt(group.weight);
        queue_.emplace(group.score, index);
    }

    std::vector<Group> groups_;  // by the first of their members
    std::set<std::pair<double, int>> queue_;
    Indices stale_;
    Indices dense_;
    std::vector<Count> marks_;  // by group; the marked ones have the value of `mark_`
    Count mark_ = 0;
};

}  // namespace sbb
