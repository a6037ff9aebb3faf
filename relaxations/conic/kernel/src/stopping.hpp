// When one program is done. It stops on the bound that its dual vector proves, since nothing else is of use.
//
// A bound above the greatest cost in the box proves that no point is feasible, so no homogeneous embedding is needed.
#pragma once

#include <algorithm>
#include <cmath>

#include "interface.hpp"
#include "interior_point.hpp"

namespace sbb {

class StoppingRule {
  public:
    int iterations = 0;

    StoppingRule() = default;

    // `floor` and `ceiling` are the least and the greatest cost in the box. All three are in scaled units.
    StoppingRule(double accuracy, double floor, double ceiling)
        : tolerance_(std::clamp(accuracy, FINEST, COARSEST)), floor_(floor), best_(floor), ceiling_(ceiling) {}

    // For another attempt at the same program, which keeps as much of the best bound as is beyond doubt.
    [[nodiscard]] StoppingRule afresh() const { return {tolerance_, std::max(best_ - doubt_, floor_), ceiling_}; }

    // Which parts of an iterate are the best so far.
    struct Verdict {
        bool primal;
        bool dual;
    };

    Verdict observe(const Measures<double>& now) {
        broken_ = !(std::abs(now.gap + now.cost) < 1e100);
        // In exact arithmetic no step adds to the violation or the residual, so one that does has lost its precision.
        if (now.violation > std::max(latest_.violation, 1e-8)) drifts_++;
        if (now.residual > std::max({latest_.residual, 1e-3 * tolerance_, 1e-7})) drifts_++;
        // Once multipliers have run away, their bound is mostly rounding error, which the certificate takes off.
        // But they also run away along a proof that no point is feasible, and that bound outgrows its error.
        const double doubt = ROUNDING * now.dual_size;
        const bool steady = !broken_ && now.residual < RUNAWAY * (1 + latest_.residual);
        const bool usable = steady || (!broken_ && proves_empty(now.bound - doubt));
        const bool sound = steady && now.violation < std::max(2 * latest_.violation, 1e-7);
        const bool progress = (now.gap > 0.1 * tolerance_ && now.gap < 0.95 * latest_.gap) ||
                              now.bound > best_ + 0.05 * std::abs(shortfall()) ||
                              (now.violation > 1e-6 && now.violation < 0.95 * latest_.violation) ||
                              (now.gap > 1e-3 * (1 + std::abs(now.cost)) && now.gap > 10 * tolerance_);
        idle_ = progress && sound ? 0 : idle_ + 1;
        if (sound) latest_ = now;
        const bool better = usable && now.bound > best_;
        if (better) {
            best_ = now.bound;
            doubt_ = doubt;
        }
        return {sound, better};
    }

    [[nodiscard]] bool done() const {
        return infeasible() || converged() || idle_ > PATIENCE || iterations >= MOST_ITERATIONS || broken_;
    }

    // How often the next direction should be refined. `degree` is that of the barrier, so that gap / degree is μ.
    [[nodiscard]] int refinements(double degree) const {
        const bool is_late = latest_.gap < std::max(1e-4, 1e-6 * degree);
        return std::clamp(drifts_, is_late ? 1 : 0, MOST_REFINEMENTS);
    }

    [[nodiscard]] SbbStatus status() const {
        if (infeasible()) return SBB_INFEASIBLE;
        if (!(latest_.violation < NEARLY_FEASIBLE)) return SBB_FAILED;
        const double acceptable = std::max(10 * tolerance_, 3e-6 * (1 + std::abs(latest_.cost)));
        if (shortfall() < acceptable) return SBB_SOLVED;
        return shortfall() < std::max(30 * acceptable, 1e-2 * std::abs(latest_.cost)) ? SBB_INEXACT : SBB_FAILED;
    }

  private:
    static constexpr double FINEST = 1e-9;
    static constexpr double COARSEST = 0.1;
    static constexpr double NEARLY_FEASIBLE = 1e-3;
    static constexpr int PATIENCE = 3;  // iterations without progress, near the end
    static constexpr int MOST_ITERATIONS = 80;
    static constexpr int MOST_REFINEMENTS = 3;
    static constexpr double RUNAWAY = 1e4;     // growth of the residual, in one step
    static constexpr double ROUNDING = 1e-10;  // of `dual_size`; what the certificate takes off with a million rows

    [[nodiscard]] bool proves_empty(double bound) const { return bound > ceiling_ + 1e-6 * (1 + std::abs(ceiling_)); }
    [[nodiscard]] bool infeasible() const { return proves_empty(best_); }
    [[nodiscard]] double shortfall() const { return latest_.cost - best_; }

    // An infeasible iterate can cost less than the optimum, so the products of s and z must be small as well.
    [[nodiscard]] bool converged() const {
        const double tolerance = std::max(tolerance_, FINEST * std::abs(latest_.cost));
        return std::abs(shortfall()) < tolerance && latest_.gap < 2 * tolerance && latest_.violation < 1e-4;
    }

    double tolerance_ = 0;
    double floor_ = 0;  // the box alone proves it, with a dual vector of zero
    double best_ = 0;
    double doubt_ = 0;  // how much of `best_` may be rounding error
    double ceiling_ = 0;
    Measures<double> latest_{0, 0, 1e300, 1e300, 1e300, 0};  // of the last sound iterate
    int idle_ = 0;
    int drifts_ = 0;  // how often a step has added to the violation or the residual
    bool broken_ = false;
};

}  // namespace sbb
