// What a large supernode subtracts from later ones, when only one program is solved.
//
// With no other programs to fill the SIMD lanes, they hold neighbouring columns of the target instead.
#pragma once

#include <algorithm>

#include "lanes.hpp"
#include "supernodes.hpp"

namespace sbb {

class WideUpdate {
  public:
    static bool suits(const Supernode& node) { return node.width >= 3 && node.height - node.width >= 3 * COLUMNS; }

    // `pivots` is the source's D, and `factor` holds its L and the target.
    static void apply(const Supernodes& pattern, const Update& update, const double* pivots, double* factor) {
        const Supernode& source = pattern.nodes[update.source];
        const double* panel = factor + source.storage;
        const int* offsets = &pattern.offsets[update.offsets];
        Lanes packed[Supernodes::WIDEST * VECTORS];
        for (int column = update.from; column < update.to; column += COLUMNS) {
            const int count = std::min(COLUMNS, update.to - column);
            pack(source.width, panel + column * source.width, count, pivots, packed);
            const Strip strip{source.width, &pattern.rows[source.rows + column], count, packed, factor};
            int row = column;
            for (; row + ROWS <= source.height; row += ROWS) {
                subtract_tile<ROWS>(strip, panel + row * source.width, offsets + (row - update.from));
            }
            for (; row < source.height; row++) {
                subtract_tile<1>(strip, panel + row * source.width, offsets + (row - update.from));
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
        const Lanes* packed;
        double* factor;
    };

    // Transposes some rows of L·D, so that the entries of one of its columns lie side by side.
    static void pack(int width, const double* rows, int count, const double* pivots, Lanes* packed) {
        std::fill_n(packed, width * VECTORS, Lanes{});
        for (int j = 0; j < count; j++) {
            for (int k = 0; k < width; k++) {
                lane(packed[k * VECTORS + j / LANES], j % LANES) = rows[j * width + k] * pivots[k];
            }
        }
    }

    template <int COUNT>
    static void subtract_tile(const Strip& strip, const double* left, const int* offsets) {
        Lanes sum[COUNT][VECTORS] = {};
        for (int k = 0; k < strip.width; k++) {
            for (int i = 0; i < COUNT; i++) {
                for (int v = 0; v < VECTORS; v++)
                    sum[i][v] += strip.packed[k * VECTORS + v] * left[i * strip.width + k];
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

    static void subtract(double* target, Lanes amount) { store(target, load(target) - amount); }
};

}  // namespace sbb
