// Prints the bytes a second that THREADS threads can load from their first-level caches and add up:
// first with aligned vectors, then with vectors at odd places, as delays put them.
#include <chrono>
#include <cstdio>
#include <cstdlib>

#include "parallel.hpp"
#include "simd.hpp"

using namespace gpuloc;

constexpr size_t kPlaces = 8192, kAtOnce = 8, kPasses = 100000;

uint16_t add_up(size_t shift) {
  alignas(64) uint16_t places[kPlaces + 64] = {};
  Shorts sums[kAtOnce] = {};
  for (size_t pass = 0; pass < kPasses; ++pass) {
    asm volatile("" : : "r"(places) : "memory");  // the compiler must not reuse earlier loads
    for (size_t at = shift; at < kPlaces; at += kAtOnce * kLanes<Shorts>) {
      for (size_t k = 0; k < kAtOnce; ++k)
        sums[k] += load<Shorts>(places + at + k * kLanes<Shorts>);
    }
  }
  for (size_t k = 1; k < kAtOnce; ++k) sums[0] += sums[k];
  return largest_lane(sums[0]);
}

int main(int, char** arguments) {
  const int threads = std::atoi(arguments[1]);
  std::atomic<int> total{0};
  for (const size_t shift : {0, 3}) {
    double best = 0;
    for (int repeat = 0; repeat < 5; ++repeat) {
      const auto start = std::chrono::steady_clock::now();
      parallel_for(threads, threads, [&](size_t) { total += add_up(shift); });
      const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - start;
      best = std::max(best, threads * kPasses * kPlaces * sizeof(uint16_t) / taken.count());
    }
    std::printf("%g\n", best);
  }
  return total;
}
