// Prints the float32 multiply-adds a second of THREADS threads that do nothing else.
#include <chrono>
#include <cstdio>
#include <cstdlib>

#include "parallel.hpp"
#include "simd.hpp"

using namespace gpuloc;

constexpr int kSums = 12;  // more than the latency of a multiply-add times the units for it
constexpr size_t kPasses = 100'000'000;

float multiply_and_add(float factor) {
  Floats sums[kSums];
  for (int k = 0; k < kSums; ++k) sums[k] = splat<Floats>(factor * k);
  for (size_t pass = 0; pass < kPasses; ++pass) {
    GPULOC_UNROLL
    for (int k = 0; k < kSums; ++k) sums[k] = sums[k] * factor + 1.0f;
  }
  for (int k = 1; k < kSums; ++k) sums[0] += sums[k];
  return largest_lane(sums[0]);
}

int main(int count, char** arguments) {
  const int threads = std::atoi(arguments[1]);
  std::atomic<bool> is_finite{true};
  double best = 0;
  for (int repeat = 0; repeat < 3; ++repeat) {
    const auto start = std::chrono::steady_clock::now();
    parallel_for(threads, threads, [&](size_t) { is_finite = multiply_and_add(1.0f / count) < 99; });
    const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - start;
    best = std::max(best, threads * kPasses * kSums * kLanes<Floats> / taken.count());
  }
  std::printf("%g\n", best);
  return !is_finite;
}
