// Recursive filters, as second-order sections.
#pragma once

#include <algorithm>
#include <cstddef>

#include "simd.hpp"

namespace gpuloc {

// One step of transposed direct form II. A section is b0, b1, b2, 1, a1, a2, and has two numbers of
// state. A value is one sample, or a vector of one from each of several rows.
template <class Value>
Value filter_step(const double* sections, size_t n_sections, Value x, Value* state) {
  for (size_t s = 0; s < n_sections; ++s) {
    const double* c = sections + 6 * s;
    Value* z = state + 2 * s;
    const Value y = c[0] * x + z[0];
    z[0] = c[1] * x - c[4] * y + z[1];
    z[1] = c[2] * x - c[5] * y;
    x = y;
  }
  return x;
}

// Filters samples in place.
inline void filter_row(const double* sections, size_t n_sections, double* samples,
                       size_t n_samples, double* state) {
  for (size_t t = 0; t < n_samples; ++t) {
    samples[t] = filter_step(sections, n_sections, samples[t], state);
  }
}

// Filters rows in place, side by side: each sample of one row has to wait for the one before.
inline void filter_rows(const double* sections, size_t n_sections, double* samples, size_t n_rows,
                        size_t n_samples, double* state) {
  constexpr size_t kRows = kLanes<Doubles>, kMostStates = 16;
  const size_t n_states = 2 * n_sections;
  size_t first = 0;
  for (; first + 1 < n_rows && n_states <= kMostStates; first += kRows) {
    size_t rows[kRows];  // Spare lanes repeat the last row.
    Doubles z[kMostStates] = {};
    for (size_t lane = 0; lane < kRows; ++lane) {
      rows[lane] = std::min(first + lane, n_rows - 1);
      for (size_t k = 0; k < n_states; ++k) z[k][lane] = state[rows[lane] * n_states + k];
    }
    for (size_t t = 0; t < n_samples; ++t) {
      Doubles x{};
      for (size_t lane = 0; lane < kRows; ++lane) x[lane] = samples[rows[lane] * n_samples + t];
      x = filter_step(sections, n_sections, x, z);
      for (size_t lane = 0; lane < kRows; ++lane) samples[rows[lane] * n_samples + t] = x[lane];
    }
    for (size_t lane = 0; lane < kRows; ++lane) {
      for (size_t k = 0; k < n_states; ++k) state[rows[lane] * n_states + k] = z[k][lane];
    }
  }
  for (; first < n_rows; ++first) {
    filter_row(sections, n_sections, samples + first * n_samples, n_samples,
               state + first * n_states);
  }
}

}  // namespace gpuloc
