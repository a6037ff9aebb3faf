// One thread's work on a backlog. An empty lane costs as much as a full one, so it moves its last programs to fewer.
//
// It has batches of up to three widths: all lanes, the narrow lanes, and a single one. Each is made when first needed.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <memory>
#include <utility>

#include "backlog.hpp"
#include "batch.hpp"
#include "interface.hpp"
#include "lanes.hpp"
#include "plan.hpp"

namespace sbb {

class Workspace {
  public:
    Workspace(const Plan& plan, int most_lanes) : plan_(plan), most_lanes_(most_lanes) {}

    // Runs at most that many iterations, and tells whether the backlog has nothing left for this thread.
    bool advance(Backlog& backlog, int iterations) {
        while (iterations > 0) {
            Batch* batch = active_;
            if (batch) batch->review(backlog);
            const int held = batch ? batch->held() : 0;
            const int within_reach = held + backlog.waiting();
            if (within_reach == 0) return true;
            const int lanes = lanes_for(std::min(within_reach, backlog.share()));
            if (held > 0 && lanes >= batch->lanes()) {
                batch->step();
                iterations--;
                continue;
            }
            if (batch) batch->put_aside(backlog);  // a thread with free lanes may take some of them
            activate(&batch_of(lanes));
        }
        return false;
    }

    // Ends its work on the backlog, and returns the counts of that work.
    SbbWorkFigures stop(Backlog& backlog) {
        if (Batch* batch = active_) batch->stop(backlog);
        activate(nullptr);
        figures_.lanes_in_memory = 0;
        for (const auto& batch : batches_) figures_.lanes_in_memory += batch ? batch->lanes() : 0;
        return std::exchange(figures_, {});
    }

    // For other threads: see `Team::help`.
    bool help() {
        Batch* batch = active_;
        return batch == nullptr || batch->help();
    }

  private:
    [[nodiscard]] int lanes_for(int programs) const {
        if (programs <= 1 || most_lanes_ < NARROW_LANES) return 1;
        return programs <= NARROW_LANES || most_lanes_ < SBB_LANES ? NARROW_LANES : SBB_LANES;
    }

    Batch& batch_of(int lanes) {
        if (lanes == 1) return made<double>(batches_[0]);
        return lanes == NARROW_LANES ? made<NarrowLanes>(batches_[1]) : made<Lanes>(batches_[2]);
    }

    template <class T>
    Batch& made(std::unique_ptr<Batch>& batch) {
        if (!batch) batch = std::make_unique<BatchOf<T>>(plan_);
        return *batch;
    }

    void activate(Batch* batch) {
        if (Batch* last = active_.exchange(nullptr)) last->leave(figures_);
        if (batch) batch->enter();
        active_ = batch;
    }

    const Plan& plan_;
    int most_lanes_;
    std::array<std::unique_ptr<Batch>, 3> batches_;
    std::atomic<Batch*> active_{nullptr};
    SbbWorkFigures figures_{};
};

}  // namespace sbb
