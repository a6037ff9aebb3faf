// One program in the kernel's terms: centred on its box, and scaled.
//
//     minimise ½·Σ p·y² + q·y   subject to   s = h + G·y ∈ cones,   where x = centre + scale·y
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "interface.hpp"
#include "plan.hpp"
#include "rows.hpp"

namespace sbb {

using Numbers = std::vector<double>;

class Constraints {
  public:
    Numbers g;
    Numbers h;
    Numbers lower;  // on y
    Numbers upper;
    Numbers guessed_y;       // if the job has a start
    Numbers guessed_slacks;  // h + G·guessed_y, which need not lie in the cones

    Constraints(const Plan& plan, const SbbJob& job) : plan_(plan), job_(job) {
        scale_variables();
        scale_rows();
        if (job.start) scale_start();
    }

    [[nodiscard]] bool serves(const SbbJob& job) const {
        return job.entries == job_.entries && job.offset == job_.offset && job.lower == job_.lower &&
               job.upper == job_.upper && job.start == job_.start;
    }

    // Fills in p and q, and returns the cost that one unit of the scaled objective stands for.
    double scale_objective(const SbbJob& job, Numbers& p, Numbers& q) const {
        double unit = 1e-12;
        for (int j = 0; j < plan_.variables; j++) {
            const int own = plan_.source_variable[j];
            q[j] = (job.linear[own] + 2 * job.quadratic[own] * centre_[j]) * scale_[j];
            p[j] = 2 * job.quadratic[own] * scale_[j] * scale_[j];
            unit = std::max({unit, std::abs(q[j]), p[j]});
        }
        for (int j = 0; j < plan_.variables; j++) {
            q[j] /= unit;
            p[j] /= unit;
        }
        return unit;
    }

    // By the kernel's rows, with zeros for the limits.
    [[nodiscard]] Numbers scaled_dual(const double* dual, double unit) const {
        Numbers z(plan_.rows);
        for (int r = 0; r < plan_.short_end; r++) {
            if (plan_.source_row[r] != Plan::NONE) z[r] = dual[plan_.source_row[r]] / (row_scale_[r] * unit);
        }
        return z;
    }

    // `y` and `z` give the scaled solution by index.
    template <class Primal, class Dual>
    void write_answer(SbbJob& job, double unit, Primal y, Dual z) const {
        for (int own = 0; own < plan_.source_variables; own++) job.x[own] = centre_of(job.lower[own], job.upper[own]);
        for (int j = 0; j < plan_.variables; j++) job.x[plan_.source_variable[j]] += scale_[j] * y(j);
        for (int r = 0; r < plan_.short_end; r++) {
            if (plan_.source_row[r] != Plan::NONE) job.dual[plan_.source_row[r]] = z(r) * row_scale_[r] * unit;
        }
    }

  private:
    static constexpr double FIXED = 1e-9;          // a variable with a smaller half-width
    static constexpr double SMALLEST_SCALE = 0.3;  // stretching a thin box further harms the cones more than it helps

    // A wide box says little about where the solution lies, and zero is then the better guess.
    static double centre_of(double low, double high) {
        return high - low < 2 ? (low + high) / 2 : std::min(std::max(low, 0.0), high);
    }

    void scale_variables() {
        h.assign(plan_.rows, 0.0);
        for (int j = 0; j < plan_.variables; j++) {
            const double low = job_.lower[plan_.source_variable[j]];
            const double high = job_.upper[plan_.source_variable[j]];
            const double half = (high - low) / 2;
            const double centre = centre_of(low, high);
            double scale = 1;
            if (j < plan_.limited) scale = half < FIXED ? std::max(half, 1e-14) : std::clamp(half, SMALLEST_SCALE, 1.0);
            centre_.push_back(centre);
            scale_.push_back(scale);
            lower.push_back((low - centre) / scale);
            upper.push_back((high - centre) / scale);
            if (j < plan_.limited) {  // a fixed variable keeps an interior, in which it has next to no effect
                h[plan_.short_end + j] = half < FIXED ? 1 : upper[j];
                h[plan_.short_end + plan_.limited + j] = half < FIXED ? 1 : -lower[j];
            }
        }
    }

    // A linear row gets length 1, or less if it is far from binding. Cones keep their scale.
    void scale_rows() {
        Numbers squares(plan_.short_end);
        for (int r = 0; r < plan_.short_end; r++) {
            if (plan_.source_row[r] != Plan::NONE) h[r] = job_.offset[plan_.source_row[r]];
        }
        g.resize(plan_.entries());
        for (int entry = 0; entry < plan_.entries(); entry++) {
            const double value = job_.entries[plan_.source_entry[entry]];
            h[plan_.row[entry]] += value * centre_[plan_.column[entry]];
            g[entry] = value * scale_[plan_.column[entry]];
            squares[plan_.row[entry]] += g[entry] * g[entry];
        }
        const auto factor = [&](int r) { return 1 / std::max({std::sqrt(squares[r]), 1e-4, std::abs(h[r]) / 100}); };
        for (int r = 0; r < plan_.short_end; r++) row_scale_.push_back(factor(r));
        for (const Block& block : plan_.blocks) {
            std::fill_n(&row_scale_[block.row], block.rows, 1.0);
        }
        for (int r = 0; r < plan_.short_end; r++) h[r] *= row_scale_[r];
        for (int entry = 0; entry < plan_.entries(); entry++) g[entry] *= row_scale_[plan_.row[entry]];
    }

    void scale_start() {
        guessed_y.resize(plan_.variables);
        for (int j = 0; j < plan_.variables; j++) {
            const double y = (job_.start[plan_.source_variable[j]] - centre_[j]) / scale_[j];
            guessed_y[j] = std::min(std::max(y, lower[j]), upper[j]);
        }
        guessed_slacks = h;
        add_product(plan_, Part::whole(plan_), g, guessed_y, guessed_slacks);
    }

    const Plan& plan_;
    SbbJob job_;
    Numbers centre_;
    Numbers scale_;
    Numbers row_scale_;
};

}  // namespace sbb
