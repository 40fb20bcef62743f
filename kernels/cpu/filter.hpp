// Recursive filters, as second-order sections.
#pragma once

#include <cstddef>

namespace gpuloc {

// Filters samples in place, in transposed direct form II. A section is b0, b1, b2, 1, a1, a2, and
// has two numbers of state.
inline void filter_row(const double* sections, size_t n_sections, double* samples,
                       size_t n_samples, double* state) {
  for (size_t t = 0; t < n_samples; ++t) {
    double x = samples[t];
    for (size_t s = 0; s < n_sections; ++s) {
      const double* c = sections + 6 * s;
      double* z = state + 2 * s;
      const double y = c[0] * x + z[0];
      z[0] = c[1] * x - c[4] * y + z[1];
      z[1] = c[2] * x - c[5] * y;
      x = y;
    }
    samples[t] = x;
  }
}

}  // namespace gpuloc
