// The symbolic factorisation: where the entries of L lie. It depends on the pattern alone, so it is computed once.
//
// A supernode is a run of columns with the same rows below them. It is stored as one dense panel, row by row.
#pragma once

#include <algorithm>
#include <climits>
#include <cstdint>
#include <iterator>
#include <numeric>
#include <stdexcept>
#include <vector>

#include "ordering.hpp"

namespace sbb {

// What some consecutive rows of a supernode subtract from the columns that they stand for, in one later supernode.
struct Update {
    int source;
    int target;
    int from;     // the first of those rows, counted within the supernode
    int to;       // one past the last
    int offsets;  // where the target's row offsets start in `Supernodes::offsets`, for the rows from `from` on
};

struct Supernode {
    int first;    // column
    int width;    // columns
    int height;   // rows, its own columns included
    int rows;     // where its rows start in `Supernodes::rows`
    int storage;  // where its panel starts in the factor
    int parent;   // the target of its first update, or the number of supernodes
    int first_update;
    int last_update;
};

class Supernodes {
  public:
    static constexpr int WIDEST = 24;           // so that the rows of a tile stay in the first-level cache
    static constexpr double ZERO_SHARE = 0.08;  // of a panel, that is accepted to make it wider
    static constexpr double FREE_ZEROS = 12;    // more are accepted, since a tiny panel costs mostly its handling

    Indices place;  // by unknown, its column in the factor
    std::vector<Supernode> nodes;
    std::vector<Update> updates;
    Indices rows;
    Indices offsets;  // entry (row, column) of a target lies at the row's offset plus the column
    int stored = 0;
    double multiplications = 0;  // in one factorisation

    Supernodes() = default;

    Supernodes(const Indices& order, const std::vector<Indices>& elements) : place(order.size()) {
        for (int column = 0; column < size(); column++) place[order[column]] = column;
        postorder(elimination_tree(elements));
        gather_columns(elements);
        for (Supernode& node : nodes) plan_updates(node);
    }

    [[nodiscard]] int size() const { return static_cast<int>(place.size()); }

    // Where the entry of two unknowns lies in the factor.
    [[nodiscard]] int slot(int one, int other) const {
        const auto [column, row] = std::minmax(place[one], place[other]);
        const Supernode& node = nodes[owner_[column]];
        const int* own = &rows[node.rows];
        const int index = static_cast<int>(std::lower_bound(own, own + node.height, row) - own);
        return node.storage + index * node.width + column - node.first;
    }

    [[nodiscard]] bool share_supernode(int one, int other) const { return owner_[place[one]] == owner_[place[other]]; }

  private:
    [[nodiscard]] int first_column(const Indices& element) const {
        int first = size();
        for (const int unknown : element) first = std::min(first, place[unknown]);
        return first;
    }

    // Liu's algorithm. A root's parent is `size()`.
    [[nodiscard]] Indices elimination_tree(const std::vector<Indices>& elements) const {
        std::vector<Indices> earlier(size());
        for (const Indices& element : elements) {
            const int first = first_column(element);
            for (const int unknown : element) earlier[place[unknown]].push_back(first);
        }
        Indices parent(size(), size());
        Indices ancestor(size(), size());
        for (int column = 0; column < size(); column++) {
            for (int at : earlier[column]) {
                while (at < column) {
                    if (ancestor[at] == size()) parent[at] = column;
                    at = std::exchange(ancestor[at], column);
                }
            }
        }
        return parent;
    }

    // Renumbers the columns so that each subtree is consecutive, which changes no fill.
    void postorder(const Indices& parent) {
        std::vector<Indices> children(size() + 1);
        for (int column = 0; column < size(); column++) children[parent[column]].push_back(column);
        Indices renamed(size());
        Indices stack = children[size()];
        for (int next = size(); !stack.empty();) {
            const int column = stack.back();
            stack.pop_back();
            renamed[column] = --next;
            stack.insert(stack.end(), children[column].begin(), children[column].end());
        }
        for (int& column : place) column = renamed[column];
    }

    // A column's rows are those of the elements that start in it, and of its children.
    void gather_columns(const std::vector<Indices>& elements) {
        std::vector<Indices> pending(size() + 1);
        for (const Indices& element : elements) {
            Indices& own = pending[first_column(element)];
            for (const int unknown : element) own.push_back(place[unknown]);
        }
        Indices below;  // the rows under the last column
        int first = 0;
        double zeros = 0;
        for (int column = 0; column < size(); column++) {
            const bool continues = !below.empty() && below.front() == column;
            Indices own = std::move(pending[column]);
            std::sort(own.begin(), own.end());
            own.erase(std::unique(own.begin(), own.end()), own.end());
            Indices next;
            std::set_union(own.begin(), own.end(), below.begin(), continues ? below.end() : below.begin(),
                           std::back_inserter(next));
            if (!next.empty() && next.front() == column) next.erase(next.begin());
            if (!continues && !below.empty()) {
                pending[below.front()].insert(pending[below.front()].end(), below.begin(), below.end());
            }
            const int width = column - first;
            const auto height = static_cast<double>(next.size() + 1);
            zeros += width * (height - static_cast<double>(below.size()));
            const double most_zeros = FREE_ZEROS + ZERO_SHARE * (width + 1) * (height + width);
            if (width > 0 && (!continues || width == WIDEST || zeros > most_zeros)) {
                add_node(first, width, below);
                first = column;
                zeros = 0;
            }
            below = std::move(next);
        }
        if (size() > 0) add_node(first, size() - first, below);
    }

    void add_node(int first, int width, const Indices& below) {
        const int height = width + static_cast<int>(below.size());
        if (std::int64_t{stored} + std::int64_t{width} * height >= INT_MAX) throw std::length_error("the factor");
        owner_.resize(first + width, static_cast<int>(nodes.size()));
        nodes.push_back({first, width, height, static_cast<int>(rows.size()), stored, 0, 0, 0});
        for (int column = first; column < first + width; column++) {
            rows.push_back(column);
            const double under = first + height - column - 1;
            multiplications += under * (under + 1) / 2;
        }
        rows.insert(rows.end(), below.begin(), below.end());
        stored += width * height;
    }

    void plan_updates(Supernode& node) {
        const int* own = &rows[node.rows];
        node.parent = node.height > node.width ? owner_[own[node.width]] : static_cast<int>(nodes.size());
        node.first_update = static_cast<int>(updates.size());
        for (int from = node.width; from < node.height;) {
            const Supernode& target = nodes[owner_[own[from]]];
            int to = from;
            while (to < node.height && own[to] < target.first + target.width) to++;
            updates.push_back({owner_[node.first], owner_[own[from]], from, to, static_cast<int>(offsets.size())});
            for (int index = from, there = 0; index < node.height; index++) {
                while (rows[target.rows + there] != own[index]) there++;
                offsets.push_back(target.storage + there * target.width - target.first);
            }
            from = to;
        }
        node.last_update = static_cast<int>(updates.size());
    }

    Indices owner_;  // by column, its supernode
};

}  // namespace sbb
