// Cuts an assembly tree into *segments*, which threads can factorise side by side.
//
// A segment is either a whole subtree with a small share of the work, such as one period of a day, or else a single
// front above those.
#pragma once

#include <algorithm>
#include <cstddef>
#include <vector>

#include "assembly_tree.hpp"

namespace sbb {

struct Segment {
    static constexpr int NO_PARENT = -1;

    int first;         // node
    int last;          // its root
    Indices children;  // segments; none if it is a subtree
    int parent = NO_PARENT;
};

// In the order of the nodes, so each comes after its children.
inline std::vector<Segment> segments_of(const AssemblyTree& tree) {
    // Smaller subtrees would share the work more evenly, but each segment keeps a dense block for its parent.
    constexpr double LARGEST_SHARE = 0.125;
    constexpr double HANDLING = 3000;  // what it costs to have a front at all, in the units of `work_of`
    const auto work_of = [&](const AssemblyTree::Node& node) {
        const double size = node.own + static_cast<double>(node.border.size());
        return HANDLING + node.own * size * size;
    };
    double total = 0;
    for (const AssemblyTree::Node& node : tree.nodes) total += work_of(node);

    struct Subtree {
        int segment;  // that of its root
        double work;
    };
    std::vector<Segment> segments;
    std::vector<Subtree> orphans;  // whose parents are yet to come
    for (int index = 0; index < static_cast<int>(tree.nodes.size()); index++) {
        Segment segment{index, index, {}};
        double work = work_of(tree.nodes[index]);
        const std::size_t others = orphans.size() - tree.nodes[index].children;
        for (std::size_t k = others; k < orphans.size(); k++) {
            segment.children.push_back(orphans[k].segment);
            work += orphans[k].work;
        }
        orphans.resize(others);
        if (work <= LARGEST_SHARE * total && !segment.children.empty()) {  // it takes in its children
            segment.first = segments[segment.children.front()].first;
            segments.resize(segment.children.front());
            segment.children.clear();
        }
        for (const int child : segment.children) segments[child].parent = static_cast<int>(segments.size());
        orphans.push_back({static_cast<int>(segments.size()), work});
        segments.push_back(segment);
    }
    return segments;
}

// The segments without children. The deepest come first, since the longest chains of work wait for them.
inline Indices leaves_of(const std::vector<Segment>& segments) {
    Indices depth(segments.size());
    Indices leaves;
    for (int index = static_cast<int>(segments.size()) - 1; index >= 0; index--) {
        const Segment& segment = segments[index];
        if (segment.parent != Segment::NO_PARENT) depth[index] = depth[segment.parent] + 1;
        if (segment.children.empty()) leaves.push_back(index);
    }
    std::stable_sort(leaves.begin(), leaves.end(), [&](int one, int other) { return depth[one] > depth[other]; });
    return leaves;
}

}  // namespace sbb
