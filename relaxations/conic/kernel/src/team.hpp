// Lets other threads help with one batch. The kernel starts no threads; Python lends them by calling `help`.
//
// The leader offers a list of tasks, and every member takes the next one that is free. A task may wait for an earlier
// one, never for a later one. Each number is computed by the same operations in the same order, whoever takes which
// task, so the answers do not depend on the helpers.
#pragma once

#include <atomic>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <mutex>
#include <new>
#include <thread>
#include <utility>
#include <vector>

namespace sbb {

template <class T>
class Team {
  public:
    using Scratch = std::vector<T>;  // each member has its own

    explicit Team(std::size_t scratch_size) : scratch_(scratch_size) {}

    [[nodiscard]] bool has_helpers() const { return helpers_.load(std::memory_order_relaxed) > 0; }

    // For the leader: calls task(index, scratch) for each index under `count`, and returns when all calls have.
    template <class Task>
    void run(int count, const Task& task) {
        // Volatile, so that no compiler inlines a second copy of the task, which might round differently.
        const volatile Call call = [](const void* own, int index, Scratch& scratch) {
            (*static_cast<const Task*>(own))(index, scratch);
        };
        if (count < 2 || !has_helpers()) {
            for (int index = 0; index < count; index++) call(&task, index, scratch_);
            return;
        }
        task_ = &task;
        call_ = call;
        first_ = offered_;
        offered_ = first_ + count;
        while (take_task(scratch_)) {
        }
        spin_until([&] { return finished_ == offered_; });
        if (failed_) throw std::bad_alloc();
    }

    // For a task: waits until an earlier task has set the signal to that value.
    void await(const std::atomic<unsigned>& signal, unsigned value) const {
        spin_until([&] { return signal.load(std::memory_order_acquire) == value || failed_; });
    }

    // For any other thread: takes tasks for a while or until it is dismissed, and tells whether to help again.
    //
    // It should not if it keeps losing its core to other work, because the leader would then wait for its tasks.
    bool help() {
        if (dismissed_) return true;
        Scratch scratch = borrow_scratch();
        Clock::time_point idle_since = Clock::now();
        const Clock::time_point leave = idle_since + STINT;
        int delays = 0;
        helpers_++;
        spin_until([&] {
            delays += Clock::now() - idle_since > DELAY ? 1 : 0;
            while (take_task(scratch)) {
            }
            idle_since = Clock::now();
            return dismissed_ || delays > MOST_DELAYS || idle_since > leave;
        });
        helpers_--;
        const std::scoped_lock lock(lending_);
        spare_.push_back(std::move(scratch));
        return delays <= MOST_DELAYS;
    }

    void invite() {
        failed_ = false;
        dismissed_ = false;
    }

    void dismiss() { dismissed_ = true; }

  private:
    using Clock = std::chrono::steady_clock;
    using Call = void (*)(const void*, int, Scratch&);

    static constexpr int SPINS = 1000;                      // some microseconds; then the core is offered to other work
    static constexpr std::chrono::milliseconds STINT{100};  // then Python can see to its signals
    static constexpr std::chrono::milliseconds DELAY{1};    // between two looks for a task
    static constexpr int MOST_DELAYS = 2;                   // in one stint

    template <class Condition>
    static void spin_until(const Condition& holds) {
        for (int spins = 0; !holds();) {
            if (spins < SPINS) {
                spins++;
            } else {
                std::this_thread::yield();
            }
        }
    }

    Scratch borrow_scratch() {
        const std::scoped_lock lock(lending_);
        if (spare_.empty()) return Scratch(scratch_.size());
        Scratch scratch = std::move(spare_.back());
        spare_.pop_back();
        return scratch;
    }

    // Tickets are numbered on from one list to the next, so a stale one is never taken.
    bool take_task(Scratch& scratch) {
        std::int64_t ticket = taken_;
        if (ticket >= offered_) return false;
        if (!taken_.compare_exchange_weak(ticket, ticket + 1)) return true;
        try {
            call_(task_, static_cast<int>(ticket - first_), scratch);
        } catch (const std::bad_alloc&) {
            failed_ = true;
        }
        finished_++;
        return true;
    }

    Scratch scratch_;
    std::vector<Scratch> spare_;  // for helpers
    std::mutex lending_;
    const void* task_ = nullptr;
    Call call_ = nullptr;
    std::int64_t first_ = 0;  // the ticket of the present list's first task
    std::atomic<std::int64_t> offered_{0};
    std::atomic<std::int64_t> taken_{0};
    std::atomic<std::int64_t> finished_{0};
    std::atomic<int> helpers_{0};
    std::atomic<bool> dismissed_{true};
    std::atomic<bool> failed_{false};  // a task ran out of memory, so no other may wait for it
};

}  // namespace sbb
