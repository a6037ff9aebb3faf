// How far an iterate can move. Trial factorisations find that more cheaply than eigenvalues would.
#pragma once

#include <vector>

#include "lanes.hpp"
#include "plan.hpp"
#include "rows.hpp"

namespace sbb {

constexpr double STEP_SHARE = 0.97;  // of the way to the boundary

// Nearly the longest step from x along dx that stays inside the cones, in the lanes flagged `live`.
template <class T>
T longest_step(const Plan& plan, const std::vector<T>& x, const std::vector<T>& dx, T live, int bisections) {
    T room = splat<T>(1);
    T fall = splat<T>(STEP_SHARE);  // room / fall is the step, kept as a fraction to spare the divisions
    for_nonnegative_rows(plan, [&](int r) {
        const T own = -dx[r] * room;
        const T known = fall * x[r];
        room = if_greater(own, known, x[r], room);
        fall = if_greater(own, known, -dx[r], fall);
    });
    T step = if_set(live, room / fall, T{});
    for_cones<T>(plan, {0, static_cast<int>(plan.blocks.size())}, [&](const auto& cone, int r) {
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

}  // namespace sbb
