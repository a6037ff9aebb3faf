// Cuts a factorisation into tasks for a team of threads, and puts them in an order in which few have to wait.
//
// A task is a run of consecutive supernodes: some whole small subtrees of the elimination tree, or a short chain above
// them. The task with the most work between it and the root goes first, which is Hu's list scheduling (1961).
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "supernodes.hpp"

namespace sbb {

struct Span {
    int begin;
    int end;
};

class Schedule {
  public:
    std::vector<Span> tasks;       // of supernodes; a task needs only earlier ones
    std::vector<Update> incoming;  // by target, in the order in which their sources are likely to be ready
    Indices first_incoming;        // by supernode, and then the end

    Schedule() = default;

    explicit Schedule(const Supernodes& factor) {
        const std::vector<double> work = work_by_node(factor);
        group(factor, work);
        prioritise(factor, work);
        list_incoming(factor);
    }

  private:
    static constexpr double MOST_TASKS = 400;  // about; more would gain no balance
    static constexpr double LEAST_WORK = 2e4;  // multiplications, to outweigh handing over a task

    static std::vector<double> work_by_node(const Supernodes& factor) {
        std::vector<double> work;
        work.reserve(factor.nodes.size());
        for (const Supernode& node : factor.nodes) work.push_back(0.5 * node.width * node.width * node.height);
        for (const Update& update : factor.updates) {
            const Supernode& source = factor.nodes[update.source];
            work[update.target] += (source.width + 2.0) * (update.to - update.from) * (source.height - update.from);
        }
        return work;
    }

    void group(const Supernodes& factor, const std::vector<double>& work) {
        const int count = static_cast<int>(work.size());
        const double grain = std::max(std::accumulate(work.begin(), work.end(), 0.0) / MOST_TASKS, LEAST_WORK);
        std::vector<double> below = work;  // in each node's subtree
        for (int node = 0; node < count; node++) {
            if (factor.nodes[node].parent < count) below[factor.nodes[node].parent] += below[node];
        }
        double gathered = 0;  // in the last task
        for (int node = 0; node < count; node++) {
            const int parent = node > 0 ? factor.nodes[node - 1].parent : count;
            const bool inside_small_subtree = parent < count && below[parent] <= grain;
            const bool both_small = node > 0 && below[node - 1] <= grain && below[node] <= grain;
            const bool chain = parent == node && below[node - 1] > grain;
            if (inside_small_subtree || ((both_small || chain) && gathered + work[node] <= grain)) {
                tasks.back().end++;
                gathered += work[node];
            } else {
                tasks.push_back({node, node + 1});
                gathered = work[node];
            }
        }
    }

    void prioritise(const Supernodes& factor, const std::vector<double>& work) {
        std::vector<double> to_root(work.size() + 1);  // by node, from the start of its task
        for (auto task = tasks.rbegin(); task != tasks.rend(); ++task) {
            double above = 0;
            for (int node = task->begin; node < task->end; node++) {
                above = std::max(above, to_root[factor.nodes[node].parent]);
            }
            const double own = std::accumulate(work.begin() + task->begin, work.begin() + task->end, 0.0);
            std::fill(to_root.begin() + task->begin, to_root.begin() + task->end, above + own);
        }
        std::stable_sort(tasks.begin(), tasks.end(),
                         [&](Span a, Span b) { return to_root[a.begin] > to_root[b.begin]; });
    }

    void list_incoming(const Supernodes& factor) {
        first_incoming.assign(factor.nodes.size() + 1, 0);
        for (const Update& update : factor.updates) first_incoming[update.target + 1]++;
        std::partial_sum(first_incoming.begin(), first_incoming.end(), first_incoming.begin());
        Indices next = first_incoming;
        incoming.resize(factor.updates.size());
        for (const Span task : tasks) {
            const int end = factor.nodes[task.end - 1].last_update;
            for (int index = factor.nodes[task.begin].first_update; index < end; index++) {
                incoming[next[factor.updates[index].target]++] = factor.updates[index];
            }
        }
    }
};

}  // namespace sbb
