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

#include "cones.hpp"
#include "lanes.hpp"
#include "ldl.hpp"
#include "plan.hpp"
#include "rows.hpp"
#include "schur.hpp"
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
          ldl_(plan.factor, plan.schedule, plan.variables, team),
          schur_(plan, team),
          system_(plan.factor.size()) {
        for (Vector* by_variable : {&p, &q, &lower, &upper, &y, &dy_, &rd_}) by_variable->resize(plan.variables);
        for (Vector* by_row : {&h, &s, &z, &ds_, &dz_, &rp_, &t_, &inverse_, &scaled_rp_, &correction_})
            by_row->resize(plan.rows);
    }

    static double bytes_per_lane(const Plan& plan) {
        const double block = plan.largest_block;
        return 8 *
               (1.0 * plan.factor.stored + plan.entries() + 11.0 * plan.rows + 13.0 * plan.variables + block * block);
    }

    // Also computes the residuals that `step` needs.
    Measures<T> measure() {
        Measures<T> found{};
        for (int r = 0; r < plan_.rows; r++) {
            rp_[r] = h[r] - s[r];
            found.gap += s[r] * z[r];
        }
        add_product(plan_, g, y, rp_);
        for (int r = 0; r < plan_.rows; r++) found.violation = greater_of(found.violation, magnitude(rp_[r]));
        for (int r = 0; r < plan_.short_end; r++) {
            found.bound -= h[r] * z[r];
            found.dual_size += magnitude(z[r]) * (1.0 + magnitude(h[r]));
        }
        std::fill(rd_.begin(), rd_.end(), T{});
        add_transposed(plan_, g, z, rd_);
        for (int j = 0; j < plan_.variables; j++) {
            const T slope = q[j] - rd_[j];
            const T best = lesser_of(greater_of(-slope / (p[j] + 1e-100), lower[j]), upper[j]);
            found.bound += (slope + 0.5 * p[j] * best) * best;
            found.cost += (q[j] + 0.5 * p[j] * y[j]) * y[j];
            rd_[j] = slope + p[j] * y[j] - limits_transposed(plan_, z, j);
            found.residual = greater_of(found.residual, if_set(p[j], T{}, magnitude(rd_[j])));
        }
        return found;
    }

    // Moves the lanes flagged `live`. Each solves its Newton system again `refinements` times, for more precision.
    void step(T gap, T live, T refinements) {
        factorise();
        for (int r = 0; r < plan_.rows; r++) t_[r] = -z[r];
        find_direction();
        const auto [primal, dual] = longest_steps(live, 0);
        T predicted{};
        for (int r = plan_.zero_end; r < plan_.rows; r++)
            predicted += (s[r] + primal * ds_[r]) * (z[r] + dual * dz_[r]);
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
    static constexpr double STEP_SHARE = 0.97;      // of the way to the boundary
    static constexpr double LEAST_CENTRING = 0.02;  // the share of the gap that a step aims to leave
    static constexpr double SHORTEST_STEP = 1e-3;   // along a sound direction
    static constexpr double LATE_MU = 1e-3;         // before it, a poor start may cause shorter steps
    static constexpr double DAMPING_GROWTH = 15;
    // These make the Newton system quasi-definite. A larger first one stalls programs with very short lines.
    static constexpr double VARIABLE_REGULARISATION = 1e-11;
    static constexpr double EQUALITY_REGULARISATION = 1e-10;
    static constexpr std::size_t CLEARED_AT_ONCE = 32768;  // entries, in one task

    void factorise() {
        for_nonnegative_rows(plan_, [&](int r) { inverse_[r] = 1.0 / s[r]; });
        share_cones([&](const auto& cone, int r) { cone.invert(&s[r], &inverse_[r]); });
        Vector& matrix = ldl_.entries;
        clear(matrix);
        const int* diagonal = plan_.diagonal_slots.data();
        for (int j = 0; j < plan_.variables; j++) matrix[diagonal[j]] = p[j] + VARIABLE_REGULARISATION;
        for (int r = 0; r < plan_.kept_end; r++) {
            matrix[diagonal[plan_.variables + r]] =
                r < plan_.zero_end ? splat<T>(-EQUALITY_REGULARISATION) : -s[r] / z[r] - 1e-12;
        }
        for (int entry = 0; entry < plan_.kept_entries; entry++) matrix[plan_.kept_slots[entry]] += g[entry];
        schur_.add(g, z, inverse_, damping, matrix);
        for (int j = 0; j < plan_.variables; j++) matrix[diagonal[j]] *= 1.0 + (damping - FIRST_DAMPING);

        const auto began = std::chrono::steady_clock::now();
        ldl_.factorise();
        work.factorisation_seconds += std::chrono::duration<double>(std::chrono::steady_clock::now() - began).count();
        work.factorisations += lane_count<T>;

        std::fill(scaled_rp_.begin(), scaled_rp_.end(), T{});
        subtract_scaled(rp_, scaled_rp_);
    }

    // t = μ·s⁻¹ − z, less the second-order term of the predicted direction.
    void aim_at(T mu) {
        for (int r = plan_.zero_end; r < plan_.rows; r++) t_[r] = mu * inverse_[r] - z[r];
        for_nonnegative_rows(plan_, [&](int r) { t_[r] -= dz_[r] * ds_[r] * inverse_[r]; });
        share_cones([&](const auto& cone, int r) { cone.subtract_triple(&dz_[r], &ds_[r], &inverse_[r], &t_[r]); });
    }

    void find_direction() {
        std::fill(dy_.begin(), dy_.end(), T{});
        std::fill_n(dz_.begin(), plan_.kept_end, T{});
        ds_ = rp_;
        for (int r = plan_.kept_end; r < plan_.rows; r++) dz_[r] = t_[r] + scaled_rp_[r];
        refine_direction(splat<T>(1));
    }

    // Solves for what the present direction leaves of the Newton equations, and adds that in the flagged lanes.
    void refine_direction(T flag) {
        const int n = plan_.variables;
        for (int j = 0; j < n; j++) system_[j] = limits_transposed(plan_, dz_, j) - rd_[j] - p[j] * dy_[j];
        add_transposed(plan_, g, dz_, system_);
        for (int r = 0; r < plan_.kept_end; r++) {
            system_[n + r] = r < plan_.zero_end ? -ds_[r] : (t_[r] - dz_[r]) * s[r] / z[r] - ds_[r];
        }
        ldl_.solve(system_);
        for (T& value : system_) value = if_set(flag, value, T{});
        for (int j = 0; j < n; j++) dy_[j] += system_[j];
        for (int r = 0; r < plan_.kept_end; r++) dz_[r] -= system_[n + r];
        // Only the correction passes through H. The whole direction would bring back the error that it removes.
        std::fill(correction_.begin(), correction_.end(), T{});
        add_product(plan_, g, system_, correction_);
        for (int r = 0; r < plan_.rows; r++) ds_[r] += correction_[r];
        subtract_scaled(correction_, dz_);
    }

    // out −= H·v, on the eliminated rows.
    void subtract_scaled(const Vector& v, Vector& out) {
        share_cones([&](const auto& cone, int r) { cone.subtract_triple(&z[r], &v[r], &inverse_[r], &out[r]); });
        for (int r = plan_.cones_end; r < plan_.rows; r++) out[r] -= z[r] * inverse_[r] * v[r];
    }

    // The primal one and the dual one.
    std::array<T, 2> longest_steps(T live, int bisections) {
        std::array<T, 2> steps{};
        team.run(2, [&](int side, auto&) {
            steps[side] = longest_step(side == 0 ? s : z, side == 0 ? ds_ : dz_, live, bisections);
        });
        return steps;
    }

    // Nearly the longest step that stays inside the cones, found by trial factorisations rather than eigenvalues.
    T longest_step(const Vector& x, const Vector& dx, T live, int bisections) {
        T room = splat<T>(1);
        T fall = splat<T>(STEP_SHARE);  // room / fall is the step, kept as a fraction to spare the divisions
        for_nonnegative_rows(plan_, [&](int r) {
            const T own = -dx[r] * room;
            const T known = fall * x[r];
            room = if_greater(own, known, x[r], room);
            fall = if_greater(own, known, -dx[r], fall);
        });
        T step = if_set(live, room / fall, T{});
        for_cones({0, static_cast<int>(plan_.blocks.size())}, [&](const auto& cone, int r) {
            const auto fails = [&](T trial) {
                return if_greater(splat<T>(1e-300), cone.margin(&x[r], &dx[r], trial), if_set(trial, live, T{}), T{});
            };
            T failed = step;  // the shortest step known to be too long, in the lanes that have one
            int tries = 0;
            for (T flag = fails(step); any_set(flag); flag = fails(step), tries++) {
                failed = if_set(flag, step, failed);
                step = if_set(flag, step * (tries < 3 ? 0.85 : tries < 30 ? 0.6 : 0.0), step);
            }
            for (int count = 0; tries > 0 && count < bisections; count++) {
                const T middle = 0.5 * (step + failed);
                const T flag = fails(middle);
                failed = if_set(flag, middle, failed);
                step = if_set(flag, step, middle);
            }
        });
        return step;
    }

    void move(T primal, T dual, T live) {
        for (int j = 0; j < plan_.variables; j++) y[j] = if_set(live, y[j] + primal * dy_[j], y[j]);
        for (int r = plan_.zero_end; r < plan_.rows; r++) s[r] = if_set(live, s[r] + primal * ds_[r], s[r]);
        for (int r = 0; r < plan_.rows; r++) z[r] = if_set(live, z[r] + dual * dz_[r], z[r]);
    }

    // Calls `action(cone, first row)` for each of some cones, in order.
    template <class Action>
    void for_cones(Span span, const Action& action) const {
        for (int index = span.begin; index < span.end; index++) {
            const Block& block = plan_.blocks[index];
            with_cone<T>(block.hermitian, block.order, [&](const auto& cone) { action(cone, block.row); });
        }
    }

    // The same for all cones, in any order.
    template <class Action>
    void share_cones(const Action& action) {
        const std::vector<Span>& runs = plan_.block_runs;
        team.run(static_cast<int>(runs.size()), [&](int task, auto&) { for_cones(runs[task], action); });
    }

    void clear(Vector& matrix) {
        const int pieces = 1 + static_cast<int>(matrix.size() / CLEARED_AT_ONCE);
        team.run(pieces, [&](int piece, auto&) {
            const std::size_t first = piece * CLEARED_AT_ONCE;
            std::fill_n(matrix.data() + first, std::min(CLEARED_AT_ONCE, matrix.size() - first), T{});
        });
    }

    const Plan& plan_;
    Ldl<T> ldl_;
    SchurComplement<T> schur_;
    Vector system_;  // a right-hand side, and then its solution: the variables, then −dz of the kept rows
    Vector dy_, ds_, dz_;
    Vector rp_, rd_, t_;
    Vector inverse_;     // s⁻¹
    Vector correction_;  // to ds
    Vector scaled_rp_;   // −H·rp
};

}  // namespace sbb
