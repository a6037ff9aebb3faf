// The point y, the slacks s and the multipliers z from which a program starts.
//
// The slacks are those of y, pushed some depth into their cones. Then z = μ·s⁻¹ centres them perfectly. With
// a guess at the dual vector, a little of that is added to the guess, which saves 20 to 45% of the iterations.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <optional>
#include <utility>

#include "cones.hpp"
#include "plan.hpp"
#include "rows.hpp"
#include "scaling.hpp"

namespace sbb {

class Start {
  public:
    Numbers y;
    Numbers s;
    Numbers z;

    // From the centre of the box.
    static Start cold(const Plan& plan, const Constraints& constraints) {
        Start start(plan, Numbers(plan.variables), constraints.h, [](int, int) { return COLD_DEPTH; });
        for (double& own : start.z) own *= COLD_MU;
        return start;
    }

    // From the job's guess at a point.
    static Start warm(const Plan& plan, const Constraints& constraints) {
        Start start(plan, constraints.guessed_y, constraints.guessed_slacks, [](int, int) { return WARM_DEPTH; });
        for (double& own : start.z) own *= WARM_MU;
        return start;
    }

    // From that and a guess at z. Here p and q are the objective. Nothing if the guess is far outside the cones.
    static std::optional<Start> guessed(const Plan& plan, const Constraints& constraints, Numbers guess,
                                        const Numbers& p, const Numbers& q) {
        price_limits(plan, constraints, p, q, guess);
        // A cone with a large multiplier is a thin one, such as that of a very short line.
        Start start(plan, constraints.guessed_y, constraints.guessed_slacks, [&](int row, int order) {
            double trace = 0;
            for (int i = 0; i < order; i++) trace += guess[row + i * (order + 1)];
            return std::max(1 / (1 / GUESSED_DEPTH + std::abs(trace) / order / GREATEST_PRODUCT), LEAST_DEPTH);
        });
        // Where the constraints have hardly any interior, multipliers are huge and would grow from solve to solve.
        const double mean = std::inner_product(guess.begin(), guess.end(), start.s.begin(), 0.0) / (1 + plan.degree);
        const double share = mean > GREATEST_MEAN ? GREATEST_MEAN / mean : 1;
        const double mu = GUESSED_MU + CENTRING * share * mean;
        for (int r = 0; r < plan.rows; r++) start.z[r] = share * guess[r] + mu * start.z[r];
        if (!is_inside_cones(plan, start.z)) return std::nullopt;
        return start;
    }

  private:
    static constexpr double COLD_DEPTH = 3;
    static constexpr double COLD_MU = 1.5;
    static constexpr double WARM_DEPTH = 0.02;
    static constexpr double WARM_MU = 0.15;
    static constexpr double GUESSED_DEPTH = 0.05;    // of a cone whose multiplier is zero
    static constexpr double LEAST_DEPTH = 1e-4;      // from nearer the boundary, solves end inexact
    static constexpr double GREATEST_PRODUCT = 0.3;  // of a cone's depth and its multiplier
    static constexpr double GREATEST_MEAN = 0.1;     // of the products of the slacks and the guess
    static constexpr double GUESSED_MU = 1e-3;
    static constexpr double CENTRING = 0.2;  // the share of that mean that μ gets besides

    // Leaves s⁻¹ in z. `depth_of` takes a cone's first row and the order of its matrix, which is 1 for other cones.
    template <class Depth>
    Start(const Plan& plan, Numbers point, Numbers slacks, const Depth& depth_of)
        : y(std::move(point)), s(std::move(slacks)), z(plan.rows) {
        std::fill_n(s.begin(), plan.zero_end, 0.0);
        for_nonnegative_rows(plan, [&](int r) {
            s[r] = std::max(s[r], depth_of(r, 1));
            z[r] = 1 / s[r];
        });
        for (const Block& block : plan.blocks) {
            const double depth = depth_of(block.row, block.hermitian ? block.order : 1);
            with_cone<double>(block.hermitian, block.order, [&](const auto& cone) {
                double* own = &s[block.row];
                for (double shift = depth; !(cone.margin(own, own, 0.0) > 0) && shift < 1e12; shift *= 2) {
                    cone.add_identity(own, shift);
                }
                cone.add_identity(own, depth);
                cone.invert(own, &z[block.row]);
            });
        }
    }

    // A program's dual vector has no entries for the limits. They get what it leaves of each variable's cost.
    static void price_limits(const Plan& plan, const Constraints& constraints, const Numbers& p, const Numbers& q,
                             Numbers& guess) {
        Numbers priced(plan.variables);
        add_transposed(plan, Part::whole(plan), constraints.g, guess, priced);
        for (int j = 0; j < plan.limited; j++) {
            const double slope = q[j] + p[j] * constraints.guessed_y[j] - priced[j];
            guess[plan.short_end + j] = std::max(-slope, 0.0);
            guess[plan.short_end + plan.limited + j] = std::max(slope, 0.0);
        }
    }

    static bool is_inside_cones(const Plan& plan, const Numbers& z) {
        bool inside = true;
        for_nonnegative_rows(plan, [&](int r) { inside = inside && z[r] > 0; });
        for (const Block& block : plan.blocks) {
            with_cone<double>(block.hermitian, block.order, [&](const auto& cone) {
                inside = inside && cone.margin(&z[block.row], &z[block.row], 0.0) > 0;
            });
        }
        return inside;
    }
};

}  // namespace sbb
