// The programs in one set of lanes. A lane takes the next program of the backlog as soon as its own is done.
#pragma once

#include <algorithm>
#include <array>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "backlog.hpp"
#include "interface.hpp"
#include "interior_point.hpp"
#include "scaling.hpp"
#include "start.hpp"
#include "stopping.hpp"

namespace sbb {

class Batch {
  public:
    virtual ~Batch() = default;
    [[nodiscard]] virtual int lanes() const = 0;
    [[nodiscard]] virtual int held() const = 0;  // programs
    // From here to `leave`, other threads can help.
    virtual void enter() = 0;
    // Fills the free lanes, and finishes the programs that are done.
    virtual void review(Backlog& backlog) = 0;
    // One iteration of the programs that the last review left.
    virtual void step() = 0;
    // Gives its unfinished programs their best dual vectors so far. It needs no memory, which may have run out.
    virtual void stop(Backlog& backlog) = 0;
    // Leaves them to other lanes instead.
    virtual void put_aside(Backlog& backlog) = 0;
    // Adds the counts since `enter` to the figures.
    virtual void leave(SbbWorkFigures& figures) = 0;
    // For other threads: see `Team::help`.
    virtual bool help() = 0;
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

    [[nodiscard]] int lanes() const override { return LANES; }

    [[nodiscard]] int held() const override {
        return static_cast<int>(std::count_if(tickets_.begin(), tickets_.end(), [](auto& own) { return own.job; }));
    }

    void enter() override { method_.team.invite(); }

    void review(Backlog& backlog) override {
        do {  // measuring again is much cheaper than leaving a lane empty for an iteration
            fill_lanes(backlog);
            measures_ = method_.measure();
            judge(backlog);
        } while (has_unjudged() || (backlog.waiting() > 0 && held() < LANES));
    }

    void step() override {
        T live{};
        T refinements{};
        for (int i = 0; i < LANES; i++) {
            Ticket& ticket = tickets_[i];
            lane(live, i) = ticket.job != nullptr;
            lane(refinements, i) = ticket.job ? ticket.rule.refinements(plan_.degree) : 0;
            ticket.rule.iterations++;
            ticket.judged = false;
        }
        method_.step(measures_.gap, live, refinements);
    }

    void stop(Backlog& backlog) override {
        for (int i = 0; i < LANES; i++) {
            if (tickets_[i].job) finish(i, SBB_STOPPED, backlog);
        }
    }

    void put_aside(Backlog& backlog) override {
        for (int i = 0; i < LANES; i++) {
            if (!tickets_[i].job) continue;
            backlog.put_aside({tickets_[i], lane(method_.damping, i), taken(method_.y, i), taken(method_.s, i),
                               taken(method_.z, i), taken(best_y_, i), taken(best_z_, i)});
            tickets_[i].job = nullptr;
        }
    }

    void leave(SbbWorkFigures& figures) override {
        method_.team.dismiss();
        latest_.reset();
        tickets_ = {};
        const SbbWorkFigures own = std::exchange(method_.work, {});
        figures.factorisations += own.factorisations;
        figures.factorisation_seconds += own.factorisation_seconds;
    }

    bool help() override { return method_.team.help(); }

  private:
    static constexpr int LANES = lane_count<T>;

    static void put(const Numbers& from, std::vector<T>& to, int index) {
        for (std::size_t i = 0; i < from.size(); i++) lane(to[i], index) = from[i];
    }

    static Numbers taken(const std::vector<T>& from, int index) {
        Numbers own(from.size());
        for (std::size_t i = 0; i < from.size(); i++) own[i] = lane(from[i], index);
        return own;
    }

    void fill_lanes(Backlog& backlog) {
        for (int index = 0; index < LANES && backlog.waiting() > 0; index++) {
            if (tickets_[index].job) continue;
            if (SbbJob* job = backlog.take_new()) {
                begin(index, *job);
            } else if (const std::optional<HalfSolved> program = backlog.take_half_solved()) {
                resume(index, *program);
            }
        }
    }

    void begin(int index, SbbJob& job) {
        if (!latest_ || !latest_->serves(job)) {
            latest_ = std::make_shared<const Constraints>(plan_, job);
            unguessed_.reset();
        }
        const Constraints& own = *latest_;
        load(index, job, latest_);
        tickets_[index].cold = job.start == nullptr;
        const double unit = tickets_[index].unit;
        std::optional<Start> guessed;
        if (job.start && job.dual_guess) {
            guessed = Start::guessed(plan_, own, own.scaled_dual(job.dual_guess, unit), p_, q_);
        }
        if (!guessed && !unguessed_) unguessed_ = job.start ? Start::warm(plan_, own) : Start::cold(plan_, own);
        start_from(index, guessed ? *guessed : *unguessed_);
        for (T& z : best_z_) lane(z, index) = 0;
        double floor = 0;
        double ceiling = 0;
        for (int j = 0; j < plan_.variables; j++) {
            const double reach = std::max(-own.lower[j], own.upper[j]);
            floor += std::min(q_[j] * own.lower[j], q_[j] * own.upper[j]);
            ceiling += std::max(q_[j] * own.lower[j], q_[j] * own.upper[j]) + p_[j] * reach * reach / 2;
        }
        tickets_[index].rule = StoppingRule(job.accuracy / unit, floor, ceiling);
    }

    void start_from(int index, const Start& start) {
        put(start.y, method_.y, index);
        put(start.s, method_.s, index);
        put(start.z, method_.z, index);
        lane(method_.damping, index) = InteriorPoint<T>::FIRST_DAMPING;
    }

    void resume(int index, const HalfSolved& program) {
        load(index, *program.ticket.job, program.ticket.constraints);
        tickets_[index] = program.ticket;
        lane(method_.damping, index) = program.damping;
        put(program.y, method_.y, index);
        put(program.s, method_.s, index);
        put(program.z, method_.z, index);
        put(program.best_y, best_y_, index);
        put(program.best_z, best_z_, index);
    }

    // Puts the program itself into a lane, and leaves its objective in `p_` and `q_` too.
    void load(int index, SbbJob& job, const std::shared_ptr<const Constraints>& constraints) {
        if (tickets_[index].constraints != constraints) {
            put(constraints->g, method_.g, index);
            put(constraints->h, method_.h, index);
            put(constraints->lower, method_.lower, index);
            put(constraints->upper, method_.upper, index);
        }
        tickets_[index] = {&job, constraints, constraints->scale_objective(job, p_, q_)};
        put(p_, method_.p, index);
        put(q_, method_.q, index);
    }

    // Keeps the best iterates, and finishes the jobs that are done.
    void judge(Backlog& backlog) {
        const Measures<T>& all = measures_;
        T better_y{};
        T better_z{};
        for (int i = 0; i < LANES; i++) {
            Ticket& ticket = tickets_[i];
            if (!ticket.job || std::exchange(ticket.judged, true)) continue;
            const StoppingRule::Verdict verdict =
                ticket.rule.observe({lane(all.cost, i), lane(all.bound, i), lane(all.gap, i), lane(all.violation, i),
                                     lane(all.residual, i), lane(all.dual_size, i)});
            lane(better_y, i) = verdict.primal;
            lane(better_z, i) = verdict.dual;
        }
        for (int j = 0; j < plan_.variables; j++) best_y_[j] = if_set(better_y, method_.y[j], best_y_[j]);
        if (any_set(better_z)) {
            for (int r = 0; r < plan_.short_end; r++) best_z_[r] = if_set(better_z, method_.z[r], best_z_[r]);
        }
        for (int i = 0; i < LANES; i++) {
            const Ticket& ticket = tickets_[i];
            const bool stuck = lane(method_.damping, i) > InteriorPoint<T>::MOST_DAMPING;
            if (!ticket.job || !(stuck || ticket.rule.done())) continue;
            const SbbStatus status = ticket.rule.status();
            if (status == SBB_FAILED && !ticket.cold) {
                begin_again_cold(i);
            } else {
                finish(i, status, backlog);
            }
        }
    }

    // A poor guess may be to blame for a failure.
    void begin_again_cold(int index) {
        Ticket& ticket = tickets_[index];
        start_from(index, Start::cold(plan_, *ticket.constraints));
        ticket.wasted = ticket.rule.iterations;
        ticket.rule = ticket.rule.afresh();
        ticket.cold = true;
        ticket.judged = false;
    }

    [[nodiscard]] bool has_unjudged() const {
        return std::any_of(tickets_.begin(), tickets_.end(), [](auto& own) { return own.job && !own.judged; });
    }

    void finish(int index, SbbStatus status, Backlog& backlog) {
        backlog.finish(
            tickets_[index], status, [&](int j) { return lane(best_y_[j], index); },
            [&](int r) { return lane(best_z_[r], index); });
        tickets_[index].job = nullptr;
    }

    const Plan& plan_;
    InteriorPoint<T> method_;
    Measures<T> measures_{};  // at the last review
    std::vector<T> best_y_;
    std::vector<T> best_z_;
    Numbers p_;
    Numbers q_;
    std::array<Ticket, LANES> tickets_;  // a lane without a job still holds the constraints of its last one
    std::shared_ptr<const Constraints> latest_;
    std::optional<Start> unguessed_;  // for those of their jobs that have no usable dual guess
};

}  // namespace sbb
