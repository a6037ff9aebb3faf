// The kernel's entry points. The build compiles this file once for each instruction set.
//
// No exception may cross into Python. A function that runs out of memory returns null, or −1.
#include <algorithm>
#include <exception>
#include <new>
#include <vector>

#include "backlog.hpp"
#include "interface.hpp"
#include "multifrontal.hpp"
#include "ordering.hpp"
#include "plan.hpp"
#include "processor.hpp"
#include "workspace.hpp"

using sbb::Backlog;
using sbb::Multifrontal;
using sbb::Plan;
using sbb::Workspace;

SBB_EXPORT int sbb_lanes() { return sbb::lane_count<sbb::Lanes>; }

SBB_EXPORT int sbb_narrow_lanes() { return sbb::NARROW_LANES; }

SBB_EXPORT int sbb_processor_level() { return sbb::processor_level(); }

SBB_EXPORT Plan* sbb_plan_new(const SbbShape* shape, SbbPlanFigures* figures) {
    try {
        auto* plan = new Plan(*shape);
        *figures = {sbb::InteriorPoint<double>::bytes_per_lane(*plan), plan->factor.multiplications};
        return plan;
    } catch (const std::exception&) {
        return nullptr;
    }
}

SBB_EXPORT void sbb_plan_delete(Plan* plan) { delete plan; }

SBB_EXPORT Backlog* sbb_backlog_new(SbbJob* jobs, int count, int threads) {
    return new (std::nothrow) Backlog(jobs, count, threads);
}

SBB_EXPORT int sbb_backlog_unfinished(const Backlog* backlog) { return backlog->unfinished(); }

SBB_EXPORT void sbb_backlog_leave(Backlog* backlog) { backlog->leave(); }

// Once every workspace has stopped.
SBB_EXPORT void sbb_backlog_stop(Backlog* backlog) { backlog->stop(); }

SBB_EXPORT void sbb_backlog_delete(Backlog* backlog) { delete backlog; }

// The plan must outlive the workspace.
SBB_EXPORT Workspace* sbb_workspace_new(const Plan* plan, int most_lanes) {
    return new (std::nothrow) Workspace(*plan, most_lanes);
}

SBB_EXPORT void sbb_workspace_delete(Workspace* workspace) { delete workspace; }

// Returns 1 once the backlog has nothing left for this workspace, and 0 before.
SBB_EXPORT int sbb_workspace_advance(Workspace* workspace, Backlog* backlog, int iterations) {
    try {
        return workspace->advance(*backlog, iterations) ? 1 : 0;
    } catch (const std::exception&) {
        return -1;
    }
}

// For any other threads, at any time. Returns 1 if it is worth calling again.
SBB_EXPORT int sbb_workspace_help(Workspace* workspace) {
    try {
        return workspace->help() ? 1 : 0;
    } catch (const std::exception&) {
        return 0;
    }
}

SBB_EXPORT void sbb_workspace_stop(Workspace* workspace, Backlog* backlog, SbbWorkFigures* figures) {
    *figures = workspace->stop(*backlog);
}

// Element k consists of the members from starts[k] to starts[k + 1]; see `MinimumFill`.
SBB_EXPORT int sbb_order(int size, int count, const int* starts, const int* members, int* order) {
    try {
        std::vector<sbb::Indices> elements(count);
        for (int k = 0; k < count; k++) elements[k].assign(members + starts[k], members + starts[k + 1]);
        const sbb::Indices found = sbb::MinimumFill(size, size, elements).order();
        std::copy(found.begin(), found.end(), order);
        return 0;
    } catch (const std::exception&) {
        return -1;
    }
}

SBB_EXPORT Multifrontal* sbb_multifrontal_new(int size, const int* group, int entries, const int* rows,
                                              const int* columns) {
    try {
        return new Multifrontal(sbb::Indices(group, group + size), rows, columns, entries);
    } catch (const std::exception&) {
        return nullptr;
    }
}

SBB_EXPORT void sbb_multifrontal_delete(Multifrontal* matrix) { delete matrix; }

SBB_EXPORT int sbb_multifrontal_begin(Multifrontal* matrix, const double* values, int threads) {
    try {
        matrix->begin(values, threads);
        return 0;
    } catch (const std::exception&) {
        return -1;
    }
}

SBB_EXPORT int sbb_multifrontal_work(Multifrontal* matrix, int thread) {
    try {
        matrix->work(thread);
        return 0;
    } catch (const std::exception&) {
        return -1;
    }
}

SBB_EXPORT int sbb_multifrontal_inertia(const Multifrontal* matrix) { return matrix->inertia(); }

SBB_EXPORT double sbb_multifrontal_solve(const Multifrontal* matrix, double* side, double wanted_residual) {
    try {
        return matrix->solve(side, wanted_residual);
    } catch (const std::exception&) {
        return -1;
    }
}
