// Threads that last one call: there is no pool to break across a fork.
#pragma once

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>

namespace gpuloc {

// How many threads repay their start, for a job of about so many vector operations.
inline int threads_for(double operations, int threads) {
  constexpr double kOperationsPerStart = 1e5;
  return int(std::clamp(operations / kOperationsPerStart, 1.0, double(threads)));
}

// Numbered tasks, handed out in order to whichever thread asks.
class Tasks {
 public:
  Tasks(size_t count, std::function<void(size_t)> body) : count_(count), body_(std::move(body)) {}

  void work() {
    for (size_t task; (task = next_++) < count_;) {
      std::exception_ptr failure;
      try {
        body_(task);
      } catch (...) {
        failure = std::current_exception();
      }
      std::lock_guard lock(mutex_);
      if (failure) failure_ = failure;
      if (++n_done_ == count_) all_done_.notify_one();
    }
  }

  void wait() {
    std::unique_lock lock(mutex_);
    all_done_.wait(lock, [&] { return n_done_ == count_; });
    if (failure_) std::rethrow_exception(failure_);
  }

 private:
  const size_t count_;
  const std::function<void(size_t)> body_;
  std::atomic<size_t> next_{0};
  size_t n_done_ = 0;
  std::exception_ptr failure_;
  std::mutex mutex_;
  std::condition_variable all_done_;
};

// Calls `body(task)` for each task below `n_tasks`. It waits for the tasks, not for the threads: on
// a busy machine one may start only when there is nothing left for it to do.
inline void parallel_for(size_t n_tasks, int threads, std::function<void(size_t)> body) {
  const auto tasks = std::make_shared<Tasks>(n_tasks, std::move(body));
  try {
    for (size_t started = 1; started < std::min<size_t>(threads, n_tasks); ++started) {
      std::thread([tasks] { tasks->work(); }).detach();
    }
  } catch (const std::exception&) {
    // The system allows no more threads: those that started do all the tasks.
  }
  tasks->work();
  tasks->wait();
}

// A half-open run of indices.
struct Run {
  size_t first, last;

  size_t size() const { return last - first; }
  Run part(size_t index, size_t n_parts) const {
    return {first + size() * index / n_parts, first + size() * (index + 1) / n_parts};
  }
};

// Calls `body(run)` for runs that together cover the indices below `count`.
template <class Body>
void parallel_runs(size_t count, int threads, const Body& body) {
  const size_t n_runs = std::min<size_t>(count, threads > 1 ? 4 * threads : 1);
  parallel_for(n_runs, threads, [&](size_t index) { body(Run{0, count}.part(index, n_runs)); });
}

}  // namespace gpuloc
