// One iteration of a primal-dual interior-point method, with Mehrotra's corrector, in every lane at once.
//
// With the residuals rp = h + G·y − s and rd = p·y + q − Gᵀ·z, the Newton direction solves
//
//     ds = rp + G·dy,    dz = t − H·ds,    p·dy − Gᵀ·dz = −rd,
//
// where H is the HKM scaling and t says where the products of s and z should go.
#pragma once

#include <algorithm>
#include <array>
#include <chrono>
#include <vector>

#include "lanes.hpp"
#include "ldl.hpp"
#include "parts.hpp"
#include "plan.hpp"
#include "rows.hpp"
#include "schur.hpp"
#include "shared_loops.hpp"
#include "step_length.hpp"
#include "team.hpp"

namespace sbb {

// How good an iterate is.
template <class T>
struct Measures {
    T cost;
    T bound;      // that z proves over the box, as in certificate.py but with no margin for rounding
    T gap;        // s·z
    T violation;  // the largest of |rp|
    T residual;   // the largest of |rd| among the variables whose cost is linear
    T dual_size;  // Σ |z|·(1 + |h|), with which the rounding error of `bound` grows

    // For measures that were taken on different rows and variables.
    void include(const Measures& other) {
        cost += other.cost;
        bound += other.bound;
        gap += other.gap;
        violation = greater_of(violation, other.violation);
        residual = greater_of(residual, other.residual);
        dual_size += other.dual_size;
    }
};

template <class T>
class InteriorPoint {
  public:
    using Vector = std::vector<T>;

    // The programs (see scaling.hpp) and their iterates. The caller fills each lane.
    Vector g, h, p, q, lower, upper;
    Vector y, s, z;
    // A share of the diagonal, added to outweigh the rounding in the Newton system of nearly singular blocks.
    T damping{};
    static constexpr double FIRST_DAMPING = 1e-15;
    static constexpr double MOST_DAMPING = 1e-10;
    SbbWorkFigures work{};
    Team<T> team;

    explicit InteriorPoint(const Plan& plan)
        : g(plan.entries()),
          team(SchurComplement<T>::scratch_size(plan)),
          plan_(plan),
          parts_(plan),
          share_(plan, parts_, team),
          ldl_(plan.factor, plan.schedule, plan.variables, team),
          schur_(plan, parts_, team),
          prices_(parts_.count(), Vector(plan.variables)),
          system_(plan.factor.size()) {
        for (Vector* by_variable : {&p, &q, &lower, &upper, &y, &dy_, &rd_}) by_variable->resize(plan.variables);
        for (Vector* by_row : {&h, &s, &z, &ds_, &dz_, &rp_, &t_, &inverse_, &scaled_rp_, &correction_})
            by_row->resize(plan.rows);
    }

    static double bytes_per_lane(const Plan& plan) {
        const double block = plan.largest_block;
        return 8 *
               (1.0 * plan.factor.stored + plan.entries() + 11.0 * plan.rows + 15.0 * plan.variables + block * block);
    }

    // Also computes the residuals that `step` needs.
    Measures<T> measure() {
        std::array<Measures<T>, Parts::HALVES> by_part{};
        share_.parts([&](int index, Part part) {
            by_part[index] = measure_rows(part);
            price_rows(index, z);
        });
        share_.range({0, plan_.variables}, [&](int index, Span own) { measure_variables(own, by_part[index]); });
        Measures<T> found = by_part[0];
        for (int index = 1; index < parts_.count(); index++) found.include(by_part[index]);
        return found;
    }

    // Moves the lanes flagged `live`. Each solves its Newton system again `refinements` times, for more precision.
    void step(T gap, T live, T refinements) {
        factorise();
        share_.each({0, plan_.rows}, [&](int r) { t_[r] = -z[r]; });
        find_direction();
        const T predicted = gap_after(longest_steps(live, 0));
        const T ratio = lesser_of(predicted / gap, splat<T>(1));
        aim_at(greater_of(ratio * ratio, splat<T>(LEAST_CENTRING)) * gap / std::max(plan_.degree, 1.0));
        find_direction();
        for (T left = refinements; any_set(left); left = left - 1.0) refine_direction(left);
        const auto [primal_step, dual_step] = longest_steps(live, 2);
        // Rounding can ruin a factorisation all at once. Such a lane stays where it is, and gets more damping.
        const T shortest = if_greater(gap, splat<T>(LATE_MU * plan_.degree), splat<T>(1e-30), splat<T>(SHORTEST_STEP));
        T sound = if_greater(lesser_of(primal_step, dual_step), shortest, live, T{});
        sound = if_set(is_nan(predicted), T{}, sound);
        damping = if_set(live - sound, DAMPING_GROWTH * damping, damping);
        move(primal_step * STEP_SHARE, dual_step * STEP_SHARE, sound);
    }

  private:
    static constexpr double LEAST_CENTRING = 0.02;  // the share of the gap that a step aims to leave
    static constexpr double SHORTEST_STEP = 1e-3;   // along a sound direction
    static constexpr double LATE_MU = 1e-3;         // before it, a poor start may cause shorter steps
    static constexpr double DAMPING_GROWTH = 15;
    // These make the Newton system quasi-definite. A larger first one stalls programs with very short lines.
    static constexpr double VARIABLE_REGULARISATION = 1e-11;
    static constexpr double EQUALITY_REGULARISATION = 1e-10;

    // Fills in `rp_`, and measures all that these rows contribute.
    Measures<T> measure_rows(Part part) {
        Measures<T> found{};
        const auto [begin, end] = part.rows;
        for (int r = begin; r < end; r++) {
            rp_[r] = h[r] - s[r];
            found.gap += s[r] * z[r];
        }
        add_product(plan_, part, g, y, rp_);
        for (int r = begin; r < end; r++) found.violation = greater_of(found.violation, magnitude(rp_[r]));
        for (int r = begin; r < std::min(end, plan_.short_end); r++) {
            found.bound -= h[r] * z[r];
            found.dual_size += magnitude(z[r]) * (1.0 + magnitude(h[r]));
        }
        return found;
    }

    // Fills in `rd_`, and adds all that these variables contribute. The rows must have been priced at z.
    void measure_variables(Span variables, Measures<T>& total) {
        Measures<T> found = total;
        for (int j = variables.begin; j < variables.end; j++) {
            const T slope = q[j] - price_of(j);
            const T best = lesser_of(greater_of(-slope / (p[j] + 1e-100), lower[j]), upper[j]);
            found.bound += (slope + 0.5 * p[j] * best) * best;
            found.cost += (q[j] + 0.5 * p[j] * y[j]) * y[j];
            rd_[j] = slope + p[j] * y[j] - limits_transposed(plan_, z, j);
            found.residual = greater_of(found.residual, if_set(p[j], T{}, magnitude(rd_[j])));
        }
        total = found;
    }

    // Each part of the rows sums its own share of Gᵀ·multipliers, since all of them add to the same variables.
    void price_rows(int index, const Vector& multipliers) {
        std::fill(prices_[index].begin(), prices_[index].end(), T{});
        add_transposed(plan_, parts_.parts[index], g, multipliers, prices_[index]);
    }

    [[nodiscard]] T price_of(int j) const {
        return parts_.count() == 1 ? prices_[0][j] : prices_[0][j] + prices_[1][j];
    }

    // s·z after a primal and a dual step of these lengths.
    T gap_after(std::array<T, 2> steps) {
        std::array<T, Parts::HALVES> sums{};
        share_.range({plan_.zero_end, plan_.rows}, [&](int index, Span rows) {
            T sum{};
            for (int r = rows.begin; r < rows.end; r++) sum += (s[r] + steps[0] * ds_[r]) * (z[r] + steps[1] * dz_[r]);
            sums[index] = sum;
        });
        return sums[0] + sums[1];
    }

    void factorise() {
        share_.nonnegative_rows([&](int r) { inverse_[r] = 1.0 / s[r]; });
        share_.cones([&](const auto& cone, int r) { cone.invert(&s[r], &inverse_[r]); });
        Vector& matrix = ldl_.entries;
        share_.clear(matrix);
        const int* diagonal = plan_.diagonal_slots.data();
        share_.each({0, plan_.variables}, [&](int j) {
            matrix[diagonal[j]] = p[j] + VARIABLE_REGULARISATION + limits_weight(plan_, z, inverse_, j);
        });
        for (int r = 0; r < plan_.kept_end; r++) {
            matrix[diagonal[plan_.variables + r]] =
                r < plan_.zero_end ? splat<T>(-EQUALITY_REGULARISATION) : -s[r] / z[r] - 1e-12;
        }
        share_.each({0, plan_.kept_entries}, [&](int entry) { matrix[plan_.kept_slots[entry]] = g[entry]; });
        schur_.add(g, z, inverse_, damping, matrix);
        share_.each({0, plan_.variables}, [&](int j) { matrix[diagonal[j]] *= 1.0 + (damping - FIRST_DAMPING); });

        const auto began = std::chrono::steady_clock::now();
        ldl_.factorise();
        work.factorisation_seconds += std::chrono::duration<double>(std::chrono::steady_clock::now() - began).count();
        work.factorisations += lane_count<T>;

        share_.each({0, plan_.rows}, [&](int r) { scaled_rp_[r] = T{}; });
        subtract_scaled(rp_, scaled_rp_);
    }

    // t = μ·s⁻¹ − z, less the second-order term of the predicted direction.
    void aim_at(T mu) {
        share_.each({plan_.zero_end, plan_.rows}, [&](int r) { t_[r] = mu * inverse_[r] - z[r]; });
        share_.nonnegative_rows([&](int r) { t_[r] -= dz_[r] * ds_[r] * inverse_[r]; });
        share_.cones([&](const auto& cone, int r) { cone.subtract_triple(&dz_[r], &ds_[r], &inverse_[r], &t_[r]); });
    }

    void find_direction() {
        std::fill(dy_.begin(), dy_.end(), T{});
        share_.each({0, plan_.rows}, [&](int r) {
            ds_[r] = rp_[r];
            dz_[r] = r < plan_.kept_end ? T{} : t_[r] + scaled_rp_[r];
        });
        refine_direction(splat<T>(1));
    }

    // Solves for what the present direction leaves of the Newton equations, and adds that in the flagged lanes.
    void refine_direction(T flag) {
        const int n = plan_.variables;
        share_.parts([&](int index, Part) { price_rows(index, dz_); });
        share_.each({0, n}, [&](int j) {
            system_[j] = limits_transposed(plan_, dz_, j) - rd_[j] - p[j] * dy_[j] + price_of(j);
        });
        for (int r = 0; r < plan_.kept_end; r++) {
            system_[n + r] = r < plan_.zero_end ? -ds_[r] : (t_[r] - dz_[r]) * s[r] / z[r] - ds_[r];
        }
        ldl_.solve(system_);
        share_.each({0, n}, [&](int j) {
            system_[j] = if_set(flag, system_[j], T{});
            dy_[j] += system_[j];
        });
        for (int r = 0; r < plan_.kept_end; r++) dz_[r] -= if_set(flag, system_[n + r], T{});
        // Only the correction passes through H. The whole direction would bring back the error that it removes.
        share_.parts([&](int, Part part) {
            std::fill(correction_.begin() + part.rows.begin, correction_.begin() + part.rows.end, T{});
            add_product(plan_, part, g, system_, correction_);
            for (int r = part.rows.begin; r < part.rows.end; r++) ds_[r] += correction_[r];
        });
        subtract_scaled(correction_, dz_);
    }

    // out −= H·v, on the eliminated rows.
    void subtract_scaled(const Vector& v, Vector& out) {
        share_.cones([&](const auto& cone, int r) { cone.subtract_triple(&z[r], &v[r], &inverse_[r], &out[r]); });
        share_.each({plan_.cones_end, plan_.rows}, [&](int r) { out[r] -= z[r] * inverse_[r] * v[r]; });
    }

    // The primal one and the dual one.
    std::array<T, 2> longest_steps(T live, int bisections) {
        std::array<T, 2> steps{};
        team.run(2, [&](int side, auto&) {
            steps[side] = longest_step(plan_, side == 0 ? s : z, side == 0 ? ds_ : dz_, live, bisections);
        });
        return steps;
    }

    void move(T primal, T dual, T live) {
        share_.each({0, plan_.variables}, [&](int j) { y[j] = if_set(live, y[j] + primal * dy_[j], y[j]); });
        share_.each({plan_.zero_end, plan_.rows}, [&](int r) { s[r] = if_set(live, s[r] + primal * ds_[r], s[r]); });
        share_.each({0, plan_.rows}, [&](int r) { z[r] = if_set(live, z[r] + dual * dz_[r], z[r]); });
    }

    const Plan& plan_;
    Parts parts_;
    SharedLoops<T> share_;
    Ldl<T> ldl_;
    SchurComplement<T> schur_;
    std::vector<Vector> prices_;  // by part and variable: see `price_rows`
    Vector system_;               // a right-hand side, and then its solution: the variables, then −dz of the kept rows
    Vector dy_, ds_, dz_;
    Vector rp_, rd_, t_;
    Vector inverse_;     // s⁻¹
    Vector correction_;  // to ds
    Vector scaled_rp_;   // −H·rp
};

}  // namespace sbb
