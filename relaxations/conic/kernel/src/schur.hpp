// Adds Gᵀ·H·G to the Newton system, for the rows that are eliminated from it. H is z / s, or a cone's weights.
#pragma once

#include <algorithm>
#include <vector>

#include "cones.hpp"
#include "plan.hpp"

namespace sbb {

template <class T>
class SchurComplement {
  public:
    using Vector = std::vector<T>;

    explicit SchurComplement(const Plan& plan)
        : plan_(plan),
          weights_(static_cast<std::size_t>(plan.largest_block) * plan.largest_block),
          weighted_(Plan::TILE * plan.largest_block) {}

    // `inverse` is s⁻¹. The diagonal of each cone's weights is raised by the share `damping`.
    void add(const Vector& g, const Vector& z, const Vector& inverse, T damping, Vector& matrix) {
        g_ = g.data();
        matrix_ = matrix.data();
        add_linear_rows(z, inverse);
        for (const Block& block : plan_.blocks) {
            with_cone<T>(block.hermitian, block.order,
                         [&](const auto& cone) { cone.weights(&z[block.row], &inverse[block.row], weights_.data()); });
            for (int r = 0; r < block.rows; r++) weights_[r * block.rows + r] *= 1.0 + damping;
            add_block(block);
        }
    }

  private:
    void add_linear_rows(const Vector& z, const Vector& inverse) {
        const int* slot = plan_.short_slots.data();
        for (int r = plan_.cones_end; r < plan_.short_end; r++) {
            const T weight = z[r] * inverse[r];
            const int first = plan_.short_starts[r - plan_.cones_end];
            const int end = plan_.short_starts[r - plan_.cones_end + 1];
            for (int entry = first; entry < end; entry++) {
                const T weighted = weight * g_[entry];
                for (int other = first; other <= entry; other++) matrix_[*slot++] += weighted * g_[other];
            }
        }
        for (int j = 0; j < plan_.limited; j++) {
            const int upper = plan_.short_end + j;
            const int lower = upper + plan_.limited;
            matrix_[plan_.diagonal_slots[j]] += z[upper] * inverse[upper] + z[lower] * inverse[lower];
        }
    }

    void add_block(const Block& block) {
        static_assert(Plan::TILE == 4);
        const int* slot = plan_.block_slots.data() + block.slots;
        int first = 0;
        for (; first + 4 <= block.width(); first += 4) add_tile<4>(block, first, slot);
        if (block.width() - first == 3) add_tile<3>(block, first, slot);
        if (block.width() - first == 2) add_tile<2>(block, first, slot);
        if (block.width() - first == 1) add_tile<1>(block, first, slot);
    }

    // The terms that a few consecutive variables share with themselves and with all later ones.
    template <int COUNT>
    void add_tile(const Block& block, int first, const int*& slot) {
        for (int own = 0; own < COUNT; own++) weigh_column(block, first + own, &weighted_[own * block.rows]);
        for (int later = first; later < block.width(); later++) {
            T sum[COUNT] = {};
            for (int entry = block.starts[later]; entry < block.starts[later + 1]; entry++) {
                const T* weighted = &weighted_[plan_.row[entry] - block.row];
                for (int own = 0; own < COUNT; own++) sum[own] += g_[entry] * weighted[own * block.rows];
            }
            for (int own = 0; own < COUNT; own++) matrix_[*slot++] += sum[own];
        }
    }

    // out = H·(one column of G)
    void weigh_column(const Block& block, int variable, T* out) const {
        int r = 0;
        for (; r + 8 <= block.rows; r += 8) weigh_rows<8>(block, variable, r, out);
        for (; r + 3 <= block.rows; r += 3) weigh_rows<3>(block, variable, r, out);
        for (; r < block.rows; r++) weigh_rows<1>(block, variable, r, out);
    }

    template <int ROWS>
    void weigh_rows(const Block& block, int variable, int r, T* out) const {
        T sum[ROWS] = {};
        for (int entry = block.starts[variable]; entry < block.starts[variable + 1]; entry++) {
            const T* weights = &weights_[(plan_.row[entry] - block.row) * block.rows + r];
            for (int i = 0; i < ROWS; i++) sum[i] += g_[entry] * weights[i];
        }
        for (int i = 0; i < ROWS; i++) out[r + i] = sum[i];
    }

    const Plan& plan_;
    Vector weights_;   // H, for one block
    Vector weighted_;  // H·G, for one tile
    const T* g_ = nullptr;
    T* matrix_ = nullptr;
};

}  // namespace sbb
