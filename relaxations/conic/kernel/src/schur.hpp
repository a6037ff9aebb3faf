// Adds Gᵀ·H·G to the Newton system, for the short rows and the cones. H is z / s, or a cone's weights.
//
// Threads share the large blocks. Those that add to the same column take turns, in an order that the plan fixes.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <vector>

#include "cones.hpp"
#include "parts.hpp"
#include "plan.hpp"
#include "team.hpp"

namespace sbb {

template <class T>
class SchurComplement {
  public:
    using Vector = std::vector<T>;

    SchurComplement(const Plan& plan, const Parts& parts, Team<T>& team)
        : plan_(plan), parts_(parts), team_(team), turn_(plan.variables) {}

    // Room for H and for one tile of H·G, both of one block.
    static std::size_t scratch_size(const Plan& plan) {
        return static_cast<std::size_t>(plan.largest_block) * (plan.largest_block + Plan::TILE);
    }

    // `inverse` is s⁻¹. The diagonal of each cone's weights is raised by the share `damping`.
    void add(const Vector& g, const Vector& z, const Vector& inverse, T damping, Vector& matrix) {
        g_ = g.data();
        matrix_ = matrix.data();
        const auto weigh_and_add = [&](const Block& block, Vector& scratch) {
            T* weights = scratch.data();
            with_cone<T>(block.hermitian, block.order,
                         [&](const auto& cone) { cone.weights(&z[block.row], &inverse[block.row], weights); });
            for (int r = 0; r < block.rows; r++) weights[r * block.rows + r] *= 1.0 + damping;
            add_block(block, weights);
        };
        const auto add_light = [&](const LightTerms& terms, Vector& scratch) {
            for (const LightTerms::ShortRow own : terms.short_rows) add_short_row(own, z[own.row] * inverse[own.row]);
            for (const int index : terms.small_blocks) weigh_and_add(plan_.blocks[index], scratch);
        };
        team_.run(static_cast<int>(parts_.sides.size()),
                  [&](int side, Vector& scratch) { add_light(parts_.sides[side], scratch); });
        team_.run(1, [&](int, Vector& scratch) { add_light(parts_.rest, scratch); });
        if (plan_.large_blocks.empty()) return;
        for (auto& turn : turn_) turn.store(0, std::memory_order_relaxed);
        team_.run(static_cast<int>(plan_.large_blocks.size()),
                  [&](int task, Vector& scratch) { weigh_and_add(plan_.blocks[plan_.large_blocks[task]], scratch); });
    }

  private:
    void add_short_row(LightTerms::ShortRow own, T weight) {
        const int* slot = plan_.short_slots.data() + own.slots;
        const int first = plan_.short_starts[own.row - plan_.cones_end];
        const int end = plan_.short_starts[own.row - plan_.cones_end + 1];
        for (int entry = first; entry < end; entry++) {
            const T weighted = weight * g_[entry];
            for (int other = first; other <= entry; other++) matrix_[*slot++] += weighted * g_[other];
        }
    }

    void add_block(const Block& block, T* weights) {
        static_assert(Plan::TILE == 4);
        const int* slot = plan_.block_slots.data() + block.slots;
        int first = 0;
        for (; first + 4 <= block.width(); first += 4) add_tile<4>(block, first, weights, slot);
        if (block.width() - first == 3) add_tile<3>(block, first, weights, slot);
        if (block.width() - first == 2) add_tile<2>(block, first, weights, slot);
        if (block.width() - first == 1) add_tile<1>(block, first, weights, slot);
    }

    // The terms that a few consecutive variables share with themselves and with all later ones.
    template <int COUNT>
    void add_tile(const Block& block, int first, T* weights, const int*& slot) {
        T* tile = weights + static_cast<std::size_t>(block.rows) * block.rows;
        for (int own = 0; own < COUNT; own++) weigh_column(block, first + own, weights, tile + own * block.rows);
        const int shared = block.turns.empty() ? first : first + COUNT;
        for (int own = first; own < shared; own++) team_.await(turn_of(block, own), block.turns[own]);
        for (int later = first; later < block.width(); later++) {
            T sum[COUNT] = {};
            for (int entry = block.starts[later]; entry < block.starts[later + 1]; entry++) {
                const T* weighted = tile + (plan_.row[entry] - block.row);
                for (int own = 0; own < COUNT; own++) sum[own] += g_[entry] * weighted[own * block.rows];
            }
            for (int own = 0; own < COUNT; own++) {
                if (first + own <= later) matrix_[*slot++] += sum[own];
            }
        }
        for (int own = first; own < shared; own++) {
            turn_of(block, own).store(block.turns[own] + 1, std::memory_order_release);
        }
    }

    std::atomic<unsigned>& turn_of(const Block& block, int own) { return turn_[plan_.column[block.starts[own]]]; }

    // out = H·(one column of G)
    void weigh_column(const Block& block, int variable, const T* weights, T* out) const {
        int r = 0;
        for (; r + 8 <= block.rows; r += 8) weigh_rows<8>(block, variable, weights + r, out + r);
        for (; r + 3 <= block.rows; r += 3) weigh_rows<3>(block, variable, weights + r, out + r);
        for (; r < block.rows; r++) weigh_rows<1>(block, variable, weights + r, out + r);
    }

    template <int ROWS>
    void weigh_rows(const Block& block, int variable, const T* weights, T* out) const {
        T sum[ROWS] = {};
        for (int entry = block.starts[variable]; entry < block.starts[variable + 1]; entry++) {
            const T* line = weights + (plan_.row[entry] - block.row) * block.rows;
            for (int i = 0; i < ROWS; i++) sum[i] += g_[entry] * line[i];
        }
        for (int i = 0; i < ROWS; i++) out[i] = sum[i];
    }

    const Plan& plan_;
    const Parts& parts_;
    Team<T>& team_;
    std::vector<std::atomic<unsigned>> turn_;  // by variable, how many large blocks have added to its column
    const T* g_ = nullptr;
    T* matrix_ = nullptr;
};

}  // namespace sbb
