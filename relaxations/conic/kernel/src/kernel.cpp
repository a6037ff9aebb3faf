// The kernel's entry points. The build compiles this file once for each instruction set.
//
// No exception may cross into Python. A function that runs out of memory returns null, or −1.
#include <exception>

#include "batch.hpp"
#include "interface.hpp"
#include "plan.hpp"
#include "processor.hpp"

using sbb::Batch;
using sbb::Plan;

SBB_EXPORT int sbb_lanes() { return sbb::lane_count<sbb::Lanes>; }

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

// The plan must outlive the batch. `lanes` is 1, or what `sbb_lanes` returns.
SBB_EXPORT Batch* sbb_batch_new(const Plan* plan, int lanes) {
    try {
        if (lanes == 1) return new sbb::BatchOf<double>(*plan);
        return new sbb::BatchOf<sbb::Lanes>(*plan);
    } catch (const std::exception&) {
        return nullptr;
    }
}

SBB_EXPORT void sbb_batch_delete(Batch* batch) { delete batch; }

SBB_EXPORT void sbb_batch_begin(Batch* batch, SbbJob* jobs, int count) { batch->begin(jobs, count); }

// Returns 1 once every job is done, and 0 before.
SBB_EXPORT int sbb_batch_advance(Batch* batch, int iterations) {
    try {
        return batch->advance(iterations) ? 1 : 0;
    } catch (const std::exception&) {
        return -1;
    }
}

// For any other threads, at any time. Returns 1 if it is worth calling again.
SBB_EXPORT int sbb_batch_help(Batch* batch) {
    try {
        return batch->help() ? 1 : 0;
    } catch (const std::exception&) {
        return 0;
    }
}

SBB_EXPORT void sbb_batch_end(Batch* batch, SbbWorkFigures* figures) {
    batch->stop();
    *figures = batch->take_figures();
}
