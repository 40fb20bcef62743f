// Threads that last one call: there is no pool to break across a fork.
#pragma once

#include <algorithm>
#include <atomic>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

namespace gpuloc {

// How many threads repay their start, for a job of about so many vector operations.
inline int threads_for(double operations, int threads) {
  constexpr double kOperationsPerStart = 1e5;
  return int(std::clamp(operations / kOperationsPerStart, 1.0, double(threads)));
}

// Calls `body(task)` for each task below `n_tasks`, handing them out in order.
template <class Body>
void parallel_for(size_t n_tasks, int threads, const Body& body) {
  std::atomic<size_t> next{0};
  std::exception_ptr failure;
  std::mutex failing;
  auto work = [&] {
    try {
      for (size_t task; (task = next++) < n_tasks;) body(task);
    } catch (...) {
      std::lock_guard lock(failing);
      failure = std::current_exception();
    }
  };
  std::vector<std::thread> others;
  others.reserve(threads);
  try {
    while (others.size() + 1 < std::min<size_t>(threads, n_tasks)) others.emplace_back(work);
  } catch (const std::system_error&) {
    // The system allows no more threads: those that started do all the tasks.
  }
  work();
  for (std::thread& other : others) other.join();
  if (failure) std::rethrow_exception(failure);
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
