// The programs of one call that no lane holds: those not yet begun, and those put aside half solved.
//
// Any number of threads take programs from one backlog, each as soon as it has a free lane.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <mutex>
#include <optional>
#include <utility>
#include <vector>

#include "interface.hpp"
#include "scaling.hpp"
#include "stopping.hpp"

namespace sbb {

// What is known of a program that has been begun, apart from its vectors.
struct Ticket {
    SbbJob* job = nullptr;
    std::shared_ptr<const Constraints> constraints;
    double unit = 1;  // see `Constraints::scale_objective`
    StoppingRule rule{};
    bool judged = false;  // the rule has seen the present iterate
    bool cold = true;     // it started from no guess
    int wasted = 0;       // iterations from guesses that were given up
};

// All that a lane of any batch needs to go on with a program.
struct HalfSolved {
    Ticket ticket;
    double damping;
    Numbers y, s, z;
    Numbers best_y, best_z;
};

class Backlog {
  public:
    // The jobs and their arrays must outlive the backlog. `threads` is how many will take programs from it.
    Backlog(SbbJob* jobs, int count, int threads)
        : next_(jobs), end_(jobs + count), threads_(threads), waiting_(count), unfinished_(count) {}

    [[nodiscard]] int waiting() const { return waiting_; }
    [[nodiscard]] int unfinished() const { return unfinished_; }
    // How many programs each thread has left, if they share them evenly.
    [[nodiscard]] int share() const {
        const int threads = std::max(threads_.load(), 1);
        return (unfinished_ + threads - 1) / threads;
    }

    // One of the threads will take no more programs.
    void leave() { threads_--; }

    // Null if every job has been begun.
    SbbJob* take_new() {
        const std::scoped_lock lock(mutex_);
        if (next_ == end_) return nullptr;
        waiting_--;
        return next_++;
    }

    std::optional<HalfSolved> take_half_solved() {
        const std::scoped_lock lock(mutex_);
        if (aside_.empty()) return std::nullopt;
        HalfSolved program = std::move(aside_.back());
        aside_.pop_back();
        waiting_--;
        return program;
    }

    void put_aside(HalfSolved program) {
        const std::scoped_lock lock(mutex_);
        aside_.push_back(std::move(program));
        waiting_++;
    }

    // `y` and `z` give the best iterates by index.
    template <class Primal, class Dual>
    void finish(const Ticket& ticket, SbbStatus status, Primal y, Dual z) {
        ticket.constraints->write_answer(*ticket.job, ticket.unit, y, z);
        ticket.job->status = status;
        ticket.job->iterations = ticket.wasted + ticket.rule.iterations;
        unfinished_--;
    }

    // Once no thread works on it any more, gives each half-solved job its best dual vector so far.
    void stop() {
        for (const HalfSolved& own : std::exchange(aside_, {})) {
            finish(own.ticket, SBB_STOPPED, [&](int j) { return own.best_y[j]; }, [&](int r) { return own.best_z[r]; });
        }
    }

  private:
    std::mutex mutex_;
    SbbJob* next_;
    SbbJob* end_;
    std::vector<HalfSolved> aside_;
    std::atomic<int> threads_;
    std::atomic<int> waiting_;
    std::atomic<int> unfinished_;
};

}  // namespace sbb
