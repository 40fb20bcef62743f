// A warp of one thread, for the kernels that the CPU shares with CUDA. See ../cuda/warp.cuh.
#pragma once

#include <cmath>

#include "simd.hpp"

#define __global__ inline
#define SHARED_CODE __attribute__((always_inline)) inline
#define UNROLL GPULOC_UNROLL
#ifdef __clang__
#define GPULOC_INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define GPULOC_INDEPENDENT _Pragma("GCC ivdep")
#endif
#define EACH(i, count) GPULOC_INDEPENDENT for (Index i = 0, end = (count); i < end; ++i)

namespace gpuloc::shared {

using Index = int64_t;
using Key = uint64_t;
using std::sqrt;

constexpr int LANES = 32;

inline thread_local int own_warp, n_warps;

inline int warp() { return own_warp; }
inline int warps() { return n_warps; }
inline int first_lane() { return 0; }
inline int lanes() { return 1; }
inline void meet() {}
inline void count_one(int* counter) { ++*counter; }
SHARED_CODE Key bits_of(double x) { return load<Key>(&x); }
SHARED_CODE double from_bits(Key bits) { return load<double>(&bits); }

// Adds as a warp does: each lane its own terms, and then the lanes by halves.
template <class Term>
double total(int count, Term term) {
  double sums[LANES] = {};
  Index first = 0;
  for (; first + LANES <= count; first += LANES) {
    EACH(lane, LANES) sums[lane] += term(first + lane);
  }
  EACH(lane, count - first) sums[lane] += term(first + lane);
  UNROLL
  for (int half = LANES / 2; half; half /= 2) {
    UNROLL
    for (int lane = 0; lane < half; ++lane) sums[lane] += sums[lane + half];
  }
  return sums[0];
}

template <class Term>
double highest(int count, Term term) {
  constexpr int kAtOnce = 8;
  double most[kAtOnce];
  std::fill_n(most, kAtOnce, term(0));
  Index first = 0;
  for (; first + kAtOnce <= count; first += kAtOnce) {
    GPULOC_INDEPENDENT _Pragma("GCC unroll 1") for (int lane = 0; lane < kAtOnce; ++lane) {
      most[lane] = std::max(most[lane], term(first + lane));
    }
  }
  for (; first < count; ++first) most[0] = std::max(most[0], term(first));
  return *std::max_element(most, most + kAtOnce);
}

// There must be room for one more place than is listed.
inline int list_set(const unsigned char* flags, int count, int* places) {
  int listed = 0;
  for (int i = 0; i < count; listed += flags[i++]) places[listed] = i;
  return listed;
}

// The keys differ. While they are few, counting the lower ones beats a sort's missed branches.
inline void sort_keys(Key* keys, int count) {
  constexpr int kFew = 2 * kLanes<Floats> * kLanes<Floats>;
  if (count > kFew) return std::sort(keys, keys + count);
  int64_t given[kFew + 8];
  const int padded = (count + 7) / 8 * 8;
  std::fill(std::copy(keys, keys + count, given), given + padded, INT64_MAX);
  for (int i = 0; i < count; ++i) {
    int64_t lower = 0;
    for (int j = 0; j < padded; ++j) lower += given[j] < given[i];
    keys[lower] = given[i];
  }
}

}  // namespace gpuloc::shared
