// Runs a list of programs of one shape through the lanes. A lane takes the next program as soon as its own is done.
#pragma once

#include <algorithm>
#include <array>
#include <memory>
#include <utility>
#include <vector>

#include "interface.hpp"
#include "interior_point.hpp"
#include "scaling.hpp"
#include "stopping.hpp"

namespace sbb {

class Batch {
  public:
    virtual ~Batch() = default;
    // The jobs and their arrays must live until `advance` returns true or `stop` is called.
    virtual void begin(SbbJob* jobs, int count) = 0;
    // Runs at most that many iterations, and tells whether every job is done.
    virtual bool advance(int iterations) = 0;
    // For other threads: helps with the iterations for a while, and tells whether it is worth coming back.
    virtual bool help() = 0;
    // Gives each unfinished job its best dual vector so far.
    virtual void stop() = 0;
    // Returns the counts since the last call.
    virtual SbbWorkFigures take_figures() = 0;
};

template <class T>
class BatchOf final : public Batch {
  public:
    explicit BatchOf(const Plan& plan)
        : plan_(plan),
          method_(plan),
          best_y_(plan.variables),
          best_z_(plan.short_end),
          p_(plan.variables),
          q_(plan.variables) {}

    void begin(SbbJob* jobs, int count) override {
        next_ = jobs;
        end_ = jobs + count;
        latest_.reset();
        slots_ = {};
        method_.team.invite();
    }

    bool advance(int iterations) override {
        for (int count = 0; count < iterations; count++) {
            Measures<T> measures{};
            T live{};
            T refined{};
            do {  // measuring again is much cheaper than leaving a lane empty for an iteration
                fill_lanes();
                measures = method_.measure();
                judge(measures, live, refined);
            } while (next_ != end_ && has_empty_lane());
            if (!any_set(live)) return true;
            method_.step(measures.gap, live, refined);
            for (Slot& slot : slots_) {
                slot.rule.iterations++;
                slot.judged = false;
            }
        }
        return false;
    }

    bool help() override { return method_.team.help(); }

    void stop() override {
        method_.team.dismiss();
        for (int index = 0; index < LANES; index++) {
            if (slots_[index].job) finish(index, SBB_STOPPED);
        }
    }

    SbbWorkFigures take_figures() override { return std::exchange(method_.work, {}); }

  private:
    static constexpr int LANES = lane_count<T>;

    struct Slot {
        SbbJob* job = nullptr;
        std::shared_ptr<const Constraints> constraints;
        double unit = 1;
        StoppingRule rule;
        bool judged = false;  // its present iterate
    };

    [[nodiscard]] bool has_empty_lane() const {
        return std::any_of(slots_.begin(), slots_.end(), [](const Slot& slot) { return slot.job == nullptr; });
    }

    void fill_lanes() {
        for (int index = 0; index < LANES && next_ != end_; index++) {
            if (!slots_[index].job) load(index, *next_++);
        }
    }

    void load(int index, SbbJob& job) {
        const auto put = [index](const Numbers& from, std::vector<T>& to) {
            for (std::size_t i = 0; i < from.size(); i++) lane(to[i], index) = from[i];
        };
        if (!latest_ || !latest_->serves(job)) latest_ = std::make_shared<const Constraints>(plan_, job);
        const Constraints& own = *latest_;
        Slot& slot = slots_[index];
        if (slot.constraints != latest_) {
            put(own.g, method_.g);
            put(own.h, method_.h);
            put(own.lower, method_.lower);
            put(own.upper, method_.upper);
        }
        const double unit = own.scale_objective(job, p_, q_);
        put(p_, method_.p);
        put(q_, method_.q);
        put(own.first_y, method_.y);
        put(own.first_s, method_.s);
        put(own.first_z, method_.z);
        lane(method_.damping, index) = InteriorPoint<T>::FIRST_DAMPING;
        for (T& z : best_z_) lane(z, index) = 0;
        double floor = 0;
        double ceiling = 0;
        for (int j = 0; j < plan_.variables; j++) {
            const double reach = std::max(-own.lower[j], own.upper[j]);
            floor += std::min(q_[j] * own.lower[j], q_[j] * own.upper[j]);
            ceiling += std::max(q_[j] * own.lower[j], q_[j] * own.upper[j]) + p_[j] * reach * reach / 2;
        }
        slot = {&job, latest_, unit, StoppingRule(job.accuracy / unit, floor, ceiling), false};
    }

    // Keeps the best iterates, finishes the jobs that are done, and flags the lanes that go on.
    void judge(const Measures<T>& all, T& live, T& refined) {
        T better_y{};
        T better_z{};
        for (int i = 0; i < LANES; i++) {
            Slot& slot = slots_[i];
            if (!slot.job || std::exchange(slot.judged, true)) continue;
            const StoppingRule::Verdict verdict =
                slot.rule.observe({lane(all.cost, i), lane(all.bound, i), lane(all.gap, i), lane(all.violation, i)});
            lane(better_y, i) = verdict.primal;
            lane(better_z, i) = verdict.dual;
        }
        for (int j = 0; j < plan_.variables; j++) best_y_[j] = if_set(better_y, method_.y[j], best_y_[j]);
        if (any_set(better_z)) {
            for (int r = 0; r < plan_.short_end; r++) best_z_[r] = if_set(better_z, method_.z[r], best_z_[r]);
        }
        for (int i = 0; i < LANES; i++) {
            const Slot& slot = slots_[i];
            const bool stuck = lane(method_.damping, i) > InteriorPoint<T>::MOST_DAMPING;
            if (slot.job && (stuck || slot.rule.done())) finish(i, slot.rule.status());
            lane(live, i) = slot.job != nullptr;
            lane(refined, i) = slot.job != nullptr && slot.rule.needs_precision(plan_.degree);
        }
    }

    void finish(int index, SbbStatus status) {
        Slot& slot = slots_[index];
        SbbJob& job = *std::exchange(slot.job, nullptr);
        slot.constraints->write_answer(
            job, slot.unit, [&](int j) { return lane(best_y_[j], index); },
            [&](int r) { return lane(best_z_[r], index); });
        job.status = status;
        job.iterations = slot.rule.iterations;
    }

    const Plan& plan_;
    InteriorPoint<T> method_;
    std::vector<T> best_y_;
    std::vector<T> best_z_;
    Numbers p_;
    Numbers q_;
    std::array<Slot, LANES> slots_;
    std::shared_ptr<const Constraints> latest_;
    SbbJob* next_ = nullptr;
    SbbJob* end_ = nullptr;
};

}  // namespace sbb
