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
        : tolerance_(std::clamp(accuracy, FINEST, COARSEST)), best_(floor), ceiling_(ceiling) {}

    // Which parts of an iterate are the best so far.
    struct Verdict {
        bool primal;
        bool dual;
    };

    Verdict observe(const Measures<double>& now) {
        broken_ = !(std::abs(now.gap + now.cost) < 1e100);
        // In exact arithmetic no step adds to the violation, so one that does has lost its precision.
        const bool sound = !broken_ && (iterations == 0 || now.violation < std::max(2 * latest_.violation, 1e-7));
        const bool progress = (now.gap > 0.1 * tolerance_ && now.gap < 0.95 * latest_.gap) ||
                              now.bound > best_ + 0.05 * std::abs(shortfall()) ||
                              (now.violation > 1e-6 && now.violation < 0.95 * latest_.violation) ||
                              (now.gap > 1e-3 * (1 + std::abs(now.cost)) && now.gap > 10 * tolerance_);
        idle_ = progress && sound ? 0 : idle_ + 1;
        if (sound) latest_ = now;
        const bool better = !broken_ && now.bound > best_;
        if (better) best_ = now.bound;
        return {sound, better};
    }

    [[nodiscard]] bool done() const {
        return infeasible() || converged() || idle_ > PATIENCE || iterations >= MOST_ITERATIONS || broken_;
    }

    // `degree` is that of the barrier, so that gap / degree is μ.
    [[nodiscard]] bool needs_precision(double degree) const { return latest_.gap < std::max(1e-4, 1e-6 * degree); }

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

    [[nodiscard]] bool infeasible() const { return best_ > ceiling_ + 1e-6 * (1 + std::abs(ceiling_)); }
    [[nodiscard]] double shortfall() const { return latest_.cost - best_; }

    // An infeasible iterate can cost less than the optimum, so the products of s and z must be small as well.
    [[nodiscard]] bool converged() const {
        const double tolerance = std::max(tolerance_, FINEST * std::abs(latest_.cost));
        return std::abs(shortfall()) < tolerance && latest_.gap < 2 * tolerance && latest_.violation < 1e-4;
    }

    double tolerance_ = 0;
    double best_ = 0;  // the box alone proves the floor, with a dual vector of zero
    double ceiling_ = 0;
    Measures<double> latest_{0, 0, 1e300, 1e300};  // of the last sound iterate
    int idle_ = 0;
    bool broken_ = false;
};

}  // namespace sbb
