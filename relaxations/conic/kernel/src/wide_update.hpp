// What a large supernode subtracts from later ones, when only one program is solved.
//
// With no other programs to fill the SIMD lanes, they hold neighbouring columns of the target instead.
#pragma once

#include <algorithm>
#include <cstring>
#include <vector>

#include "lanes.hpp"
#include "supernodes.hpp"

namespace sbb {

class WideUpdate {
  public:
    explicit WideUpdate(const Supernodes& pattern) : pattern_(pattern), packed_(Supernodes::WIDEST * VECTORS) {}

    static bool suits(const Supernode& node) { return node.width >= 3 && node.height - node.width >= 3 * COLUMNS; }

    // `scaled` is the node's L·D, and `factor` holds its L and the targets.
    void apply(const Supernode& node, const double* scaled, double* factor) {
        for (int index = node.first_update; index < node.last_update; index++) {
            const Update& update = pattern_.updates[index];
            for (int column = update.from; column < update.to; column += COLUMNS) {
                const int count = std::min(COLUMNS, update.to - column);
                pack(node, factor + node.storage + column * node.width, count);
                const Strip strip{node.width, &pattern_.rows[node.rows + column], count, factor};
                const int* offsets = &pattern_.offsets[update.offsets];
                int row = column;
                for (; row + ROWS <= node.height; row += ROWS) {
                    subtract_tile<ROWS>(strip, scaled + row * node.width, offsets + (row - update.from));
                }
                for (; row < node.height; row++) {
                    subtract_tile<1>(strip, scaled + row * node.width, offsets + (row - update.from));
                }
            }
        }
    }

  private:
    static constexpr int LANES = lane_count<Lanes>;
    static constexpr int VECTORS = LANES < 8 ? 2 : 1;
    static constexpr int COLUMNS = VECTORS * LANES;
    static constexpr int ROWS = 6;

    // Up to COLUMNS columns of one target.
    struct Strip {
        int width;  // of the node that updates them
        const int* columns;
        int count;
        double* factor;
    };

    // Transposes some rows of L, so that the entries of one of its columns lie side by side.
    void pack(const Supernode& node, const double* rows, int count) {
        for (int k = 0; k < node.width; k++) {
            for (int j = 0; j < COLUMNS; j++) {
                lane(packed_[k * VECTORS + j / LANES], j % LANES) = j < count ? rows[j * node.width + k] : 0.0;
            }
        }
    }

    template <int COUNT>
    void subtract_tile(const Strip& strip, const double* left, const int* offsets) const {
        Lanes sum[COUNT][VECTORS] = {};
        for (int k = 0; k < strip.width; k++) {
            for (int i = 0; i < COUNT; i++) {
                for (int v = 0; v < VECTORS; v++) sum[i][v] += packed_[k * VECTORS + v] * left[i * strip.width + k];
            }
        }
        if (strip.count == COLUMNS && strip.columns[COLUMNS - 1] - strip.columns[0] == COLUMNS - 1) {
            for (int i = 0; i < COUNT; i++) {
                for (int v = 0; v < VECTORS; v++) {
                    subtract(strip.factor + (offsets[i] + strip.columns[0] + v * LANES), sum[i][v]);
                }
            }
            return;
        }
        for (int i = 0; i < COUNT; i++) {
            double values[COLUMNS];
            for (int v = 0; v < VECTORS; v++) store(values + v * LANES, sum[i][v]);
            for (int j = 0; j < strip.count; j++) strip.factor[offsets[i] + strip.columns[j]] -= values[j];
        }
    }

    // The target need not be aligned.
    static void subtract(double* target, Lanes amount) {
        Lanes value;
        std::memcpy(&value, target, sizeof value);
        store(target, value - amount);
    }

    static void store(double* target, Lanes value) { std::memcpy(target, &value, sizeof value); }

    const Supernodes& pattern_;
    std::vector<Lanes> packed_;
};

}  // namespace sbb
