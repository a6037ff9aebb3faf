// The symbolic part of a multifrontal factorisation (Duff and Reid, 1983): which unknowns meet in which dense front.
//
// The caller groups the unknowns, such as those of one bus, and gives the order in which the groups are eliminated.
// A front eliminates its *own* unknowns, and passes what that adds to its *border* on to its parent.
#pragma once

#include <algorithm>
#include <cstddef>
#include <numeric>
#include <utility>
#include <vector>

#include "ordering.hpp"

namespace sbb {

class AssemblyTree {
  public:
    struct Node {
        int first;  // column
        int own;    // columns
        int children;
        int most_left;   // columns that it may leave over for its parent, whose front must not grow out of bounds
        Indices border;  // columns, in rising order
    };

    Indices place;            // by unknown, its column
    std::vector<Node> nodes;  // each subtree is consecutive, and ends with its root

    // `group` has each unknown's rank in the order of elimination. The entries may lie in either triangle.
    AssemblyTree(const Indices& group, const int* rows, const int* columns, std::size_t entries) : place(group.size()) {
        std::vector<Group> groups(group.empty() ? 0 : *std::max_element(group.begin(), group.end()) + 1);
        for (int unknown = 0; unknown < static_cast<int>(group.size()); unknown++) {
            groups[group[unknown]].members.push_back(unknown);
            groups[group[unknown]].weight++;
        }
        for (std::size_t entry = 0; entry < entries; entry++) {
            const auto [early, late] = std::minmax(group[rows[entry]], group[columns[entry]]);
            Indices& border = groups[early].border;
            if (early != late && (border.empty() || border.back() != late)) border.push_back(late);
        }
        number(groups, eliminate(groups));
    }

  private:
    // In multiplications: what it costs to pass one entry to a parent, and to have a front at all.
    static constexpr double PASSING = 12;
    static constexpr double HANDLING = 1500;
    static constexpr double SPARE_COLUMNS = 200;  // that a front takes from all its children, besides twice its border

    struct Group {
        Indices members;  // unknowns; its own come last, after those of the children that it has taken in
        Indices border;   // groups
        Indices children;
        int weight = 0;  // its own unknowns
        double border_weight = 0;
        int most_left = 0;
    };

    // Finds each group's border and children, and returns the roots.
    static Indices eliminate(std::vector<Group>& groups) {
        Indices roots;
        Indices seen_by(groups.size(), -1);
        for (int index = 0; index < static_cast<int>(groups.size()); index++) {
            Group& group = groups[index];
            seen_by[index] = index;
            const auto take = [&](const Indices& others) {
                for (const int other : others) {
                    if (std::exchange(seen_by[other], index) == index) continue;
                    group.border.push_back(other);
                    group.border_weight += groups[other].weight;
                }
            };
            take(std::exchange(group.border, {}));
            for (const int child : group.children) take(groups[child].border);
            amalgamate(groups, group);
            if (group.border.empty()) {
                roots.push_back(index);
            } else {
                groups[*std::min_element(group.border.begin(), group.border.end())].children.push_back(index);
            }
        }
        return roots;
    }

    // Takes in each child whose own front would cost more than the zeros that it brings along.
    static void amalgamate(std::vector<Group>& groups, Group& parent) {
        for (const int index : std::exchange(parent.children, {})) {
            Group& child = groups[index];
            const auto own = static_cast<double>(child.members.size());
            const double alone = own + child.border_weight;
            const double joined = own + static_cast<double>(parent.members.size()) + parent.border_weight;
            const double saved = PASSING * child.border_weight * child.border_weight / 2 + HANDLING;
            if (own * (joined * joined - alone * alone) / 2 > saved) {
                parent.children.push_back(index);
                continue;
            }
            parent.members.insert(parent.members.begin(), child.members.begin(), child.members.end());
            parent.children.insert(parent.children.end(), child.children.begin(), child.children.end());
            child.border = Indices();
            child.children = Indices();
            child.members.erase(child.members.begin(), child.members.end() - child.weight);
            child.members.shrink_to_fit();
        }
    }

    void number(std::vector<Group>& groups, Indices waiting) {
        Indices order;  // parents first
        while (!waiting.empty()) {
            order.push_back(waiting.back());
            waiting.pop_back();
            const Indices& children = groups[order.back()].children;
            waiting.insert(waiting.end(), children.begin(), children.end());
            for (const int child : children) {
                const double spare = SPARE_COLUMNS + 2 * groups[order.back()].border_weight;
                groups[child].most_left = static_cast<int>(spare / static_cast<double>(children.size()));
            }
        }
        nodes.resize(order.size());
        auto node = nodes.rbegin();
        int first = static_cast<int>(place.size());
        for (const int index : order) {
            const Group& group = groups[index];
            const int own = static_cast<int>(group.members.size());
            first -= own;
            for (int k = 0; k < own; k++) place[group.members[k]] = first + k;
            Indices border;
            for (const int other : group.border) {
                const Indices& members = groups[other].members;
                for (auto at = members.end() - groups[other].weight; at != members.end(); ++at) {
                    border.push_back(place[*at]);
                }
            }
            std::sort(border.begin(), border.end());
            *node++ = {first, own, static_cast<int>(group.children.size()), group.most_left, std::move(border)};
        }
    }
};

}  // namespace sbb
