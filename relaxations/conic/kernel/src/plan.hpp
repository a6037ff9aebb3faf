// All that depends on a program's shape alone: the kernel's own order of rows, variables and entries, and the place
// of every term in the factor. One plan serves every program of that shape, in any number of threads.
//
// The kernel's rows are the program's zero rows, its long non-negative rows, its cones, its short non-negative rows,
// and then the upper and the lower limits of the enforced variables. Zero and long rows are *kept* as unknowns of the
// Newton system. All others are eliminated from it, since each touches only a few variables.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <numeric>
#include <vector>

#include "interface.hpp"
#include "ordering.hpp"
#include "schedule.hpp"
#include "supernodes.hpp"

namespace sbb {

// One cone. Its entries are consecutive, and sorted by variable.
struct Block {
    bool hermitian;
    int order;  // of the matrix, or the rows of a second-order cone
    int row;    // the first
    int rows;
    Indices starts;  // of each variable's entries, and then their end
    int slots;       // where its part of `Plan::block_slots` starts
    Indices turns;   // of a large block, by variable: how many large blocks add to that column before it does

    [[nodiscard]] int width() const { return static_cast<int>(starts.size()) - 1; }
};

class Plan {
  public:
    static constexpr int LONG_ROW = 24;       // entries; eliminating a longer row would fill the factor
    static constexpr int TILE = 4;            // variables of a block whose terms are added together
    static constexpr int LARGE_BLOCK = 25;    // rows; adding its terms is worth a task of its own
    static constexpr double RUN_WORK = 3000;  // in rows^1.5, for one task on a run of blocks
    static constexpr int NONE = -1;

    int variables = 0;  // without those that appear nowhere
    int limited = 0;    // the leading variables, whose limits are enforced
    // The ends of the ranges of rows.
    int zero_end = 0;
    int kept_end = 0;
    int cones_end = 0;
    int short_end = 0;
    int rows = 0;
    double degree = 0;  // of the barrier

    int source_variables;
    int source_rows;
    Indices source_variable;  // by the kernel's variable
    Indices source_row;       // by the kernel's row; NONE for the imaginary part of a real block
    Indices source_entry;     // by the kernel's entry

    Indices row;     // by entry
    Indices column;  // by entry
    int kept_entries = 0;
    Indices short_starts;  // of each short row's entries, and then their end
    std::vector<Block> blocks;
    int largest_block = 0;         // rows
    Indices large_blocks;          // the largest first
    std::vector<Span> block_runs;  // all blocks, in tasks of about equal work

    Supernodes factor;
    Schedule schedule;
    Indices diagonal_slots;  // by unknown
    Indices kept_slots;      // by entry
    Indices short_slots;     // for each pair of entries of each short row
    Indices block_slots;     // for each block, tile of variables, later variable, and variable of the tile up to that

    explicit Plan(const SbbShape& shape) : source_variables(shape.variables), source_rows(shape.rows) {
        const Indices row_of = arrange_rows(shape);
        const Indices variable_of = arrange_variables(shape);
        std::vector<Indices> groups(short_end);  // the entries of each linear row, or of the cone that starts there
        Indices group_of(short_end);
        std::iota(group_of.begin(), group_of.end(), 0);
        for (const Block& block : blocks) std::fill_n(&group_of[block.row], block.rows, block.row);
        for (int entry = 0; entry < shape.entries; entry++) groups[group_of[row_of[shape.row[entry]]]].push_back(entry);
        const auto variable = [&](int entry) { return variable_of[shape.column[entry]]; };

        const std::vector<Indices> elements = list_elements(groups, variable);
        const Indices order = MinimumFill(variables + kept_end, variables, elements).order();
        factor = Supernodes(order, elements);
        schedule = Schedule(factor);

        const auto earlier = [&](int a, int b) { return factor.place[variable(a)] < factor.place[variable(b)]; };
        Indices starts;
        for (Indices& group : groups) {
            std::stable_sort(group.begin(), group.end(), earlier);
            starts.push_back(entries());
            for (const int entry : group) {
                source_entry.push_back(entry);
                row.push_back(row_of[shape.row[entry]]);
                column.push_back(variable(entry));
            }
        }
        starts.push_back(entries());
        kept_entries = starts[kept_end];
        short_starts.assign(starts.begin() + cones_end, starts.end());
        place_linear_terms();
        for (Block& block : blocks) place_block(block, starts[block.row], starts[block.row + block.rows]);
        share_blocks();
    }

    [[nodiscard]] int entries() const { return static_cast<int>(row.size()); }

  private:
    // Returns the kernel's row for each of the program's.
    Indices arrange_rows(const SbbShape& shape) {
        Indices length(shape.rows);
        for (int entry = 0; entry < shape.entries; entry++) length[shape.row[entry]]++;
        const int linear = shape.zero + shape.nonnegative;
        const auto is_kept = [&](int own) { return own < shape.zero || length[own] > LONG_ROW; };
        for (int own = 0; own < linear; own++) {
            if (is_kept(own)) source_row.push_back(own);
        }
        zero_end = shape.zero;
        kept_end = static_cast<int>(source_row.size());
        for (int cone = 0, first = linear; cone < shape.cones; cone++) {
            first += add_block(shape.cone_kinds[cone], static_cast<int>(shape.cone_orders[cone]), first);
        }
        cones_end = static_cast<int>(source_row.size());
        for (int own = 0; own < linear; own++) {
            if (!is_kept(own)) source_row.push_back(own);
        }
        short_end = static_cast<int>(source_row.size());
        degree += shape.nonnegative;
        Indices row_of(shape.rows);
        for (int own = 0; own < short_end; own++) {
            if (source_row[own] != NONE) row_of[source_row[own]] = own;
        }
        return row_of;
    }

    // Returns how many of the program's rows the cone takes. A real block is a Hermitian one with no imaginary part.
    int add_block(std::int64_t kind, int order, int first) {
        const bool hermitian = kind != SBB_SECOND_ORDER;
        const int count = hermitian ? order * order : order;
        blocks.push_back({hermitian, order, static_cast<int>(source_row.size()), count, {}, 0, {}});
        largest_block = std::max(largest_block, count);
        degree += hermitian ? order : 1;
        for (int index = 0; index < count; index++) {
            const int i = index / order;
            const int j = index % order;
            const int in_triangle = i >= j ? first + i * (i + 1) / 2 + j : NONE;
            source_row.push_back(kind == SBB_SEMIDEFINITE ? in_triangle : first + index);
        }
        return kind == SBB_SEMIDEFINITE ? order * (order + 1) / 2 : count;
    }

    // Returns the kernel's variable for each of the program's.
    Indices arrange_variables(const SbbShape& shape) {
        std::vector<bool> used(shape.variables);
        for (int entry = 0; entry < shape.entries; entry++) used[shape.column[entry]] = true;
        for (int own = 0; own < shape.variables; own++) {
            if (shape.enforced[own]) source_variable.push_back(own);
        }
        limited = static_cast<int>(source_variable.size());
        for (int own = 0; own < shape.variables; own++) {
            if (used[own] && !shape.enforced[own]) source_variable.push_back(own);
        }
        variables = static_cast<int>(source_variable.size());
        rows = short_end + 2 * limited;
        degree += 2 * limited;
        Indices variable_of(shape.variables, NONE);
        for (int own = 0; own < variables; own++) variable_of[source_variable[own]] = own;
        return variable_of;
    }

    // The cliques of the Newton system. A kept row is an unknown, numbered after the variables.
    template <class Variable>
    [[nodiscard]] std::vector<Indices> list_elements(const std::vector<Indices>& groups, Variable variable) const {
        std::vector<Indices> elements;
        for (int own = 0; own < short_end; own++) {
            Indices members;
            for (const int entry : groups[own]) {
                if (own < kept_end) {
                    elements.push_back({variable(entry), variables + own});
                } else {
                    members.push_back(variable(entry));
                }
            }
            std::sort(members.begin(), members.end());
            members.erase(std::unique(members.begin(), members.end()), members.end());
            if (members.size() > 1) elements.push_back(std::move(members));
        }
        return elements;
    }

    void place_linear_terms() {
        for (int unknown = 0; unknown < factor.size(); unknown++)
            diagonal_slots.push_back(factor.slot(unknown, unknown));
        for (int entry = 0; entry < kept_entries; entry++) {
            kept_slots.push_back(factor.slot(variables + row[entry], column[entry]));
        }
        for (int own = 0; own < short_end - cones_end; own++) {
            for (int entry = short_starts[own]; entry < short_starts[own + 1]; entry++) {
                for (int other = short_starts[own]; other <= entry; other++) {
                    short_slots.push_back(factor.slot(column[entry], column[other]));
                }
            }
        }
    }

    void place_block(Block& block, int begin, int end) {
        for (int entry = begin; entry < end; entry++) {
            if (entry == begin || column[entry] != column[entry - 1]) block.starts.push_back(entry);
        }
        block.starts.push_back(end);
        block.slots = static_cast<int>(block_slots.size());
        const auto variable = [&](int own) { return column[block.starts[own]]; };
        for (int first = 0; first < block.width(); first += TILE) {
            for (int later = first; later < block.width(); later++) {
                for (int own = first; own < std::min(first + TILE, later + 1); own++) {
                    // Within one supernode the slots of a row lie side by side, which spares a search.
                    if (own > first && factor.share_supernode(variable(own), variable(own - 1))) {
                        const int distance = factor.place[variable(own)] - factor.place[variable(own - 1)];
                        block_slots.push_back(block_slots.back() + distance);
                    } else {
                        block_slots.push_back(factor.slot(variable(own), variable(later)));
                    }
                }
            }
        }
    }

    void share_blocks() {
        double gathered = RUN_WORK;
        for (int index = 0; index < static_cast<int>(blocks.size()); index++) {
            if (gathered >= RUN_WORK) {
                block_runs.push_back({index, index});
                gathered = 0;
            }
            block_runs.back().end++;
            gathered += std::pow(blocks[index].rows, 1.5);
            if (blocks[index].rows >= LARGE_BLOCK) large_blocks.push_back(index);
        }
        const auto larger = [&](int a, int b) { return blocks[a].rows > blocks[b].rows; };
        std::stable_sort(large_blocks.begin(), large_blocks.end(), larger);
        Indices additions(variables);
        for (const int index : large_blocks) {
            Block& block = blocks[index];
            for (int own = 0; own < block.width(); own++) block.turns.push_back(additions[column[block.starts[own]]]++);
        }
    }
};

}  // namespace sbb
