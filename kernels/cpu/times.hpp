// Travel times from tables, as gpuloc.core.radial defines them, and their rounding to delays.
#pragma once

#include <cmath>
#include <vector>

#include "migration.hpp"
#include "parallel.hpp"
#include "warp.hpp"

namespace gpuloc::shared {
#include "../cuda/times.cu"
}

namespace gpuloc {

// Station-phases are taken this many at a time: a column of nodes then stays in the cache.
constexpr size_t kBundle = 128;

// A view of an array (x, y, depth, station-phases) with any strides, counted in elements.
template <class T>
struct Strided {
  T* data;
  std::array<size_t, 4> shape;
  std::array<ptrdiff_t, 4> strides;

  T* column(size_t index) const {
    return data + ptrdiff_t(index / shape[1]) * strides[0] +
           ptrdiff_t(index % shape[1]) * strides[1];
  }
};

// Fills `output`, whose last stride is one, with seconds or, if it holds integers, with delays.
// `times_of(column, phases, seconds)` writes the times (depth, kBundle) of a column of nodes.
// Returns false if a delay is not finite or overflows.
template <class T, class TimesOf>
bool fill_nodes(Strided<T> output, const float* added_s, float period_s, int threads,
                const TimesOf& times_of) {
  const auto [nx, ny, nz, n_phases] = output.shape;
  std::atomic<bool> fits{true};
  threads = threads_for(double(nx * ny * nz) * n_phases / 2, threads);
  parallel_runs(nx * ny, threads, [&, nz = nz, n_phases = n_phases](Run columns) {
    constexpr float kLimit = sizeof(T) == 2 ? 65535.5f : 0x1p31f;
    std::vector<float> seconds(nz * kBundle);
    int overflows = 0;
    for (size_t column = columns.first; column < columns.last; ++column) {
      for (size_t first = 0; first < n_phases; first += kBundle) {
        const size_t count = std::min(kBundle, n_phases - first);
        times_of(column, Run{first, first + count}, seconds.data());
        for (size_t z = 0; z < nz; ++z) {
          const float *__restrict from = &seconds[z * kBundle], *__restrict added = added_s + first;
          T* __restrict to = output.column(column) + z * output.strides[2] + first;
          for (size_t p = 0; p < count; ++p) {
            if constexpr (std::is_same_v<T, float>) {
              to[p] = from[p] + added[p];
            } else {
              const float samples = (from[p] + added[p]) / period_s;
              overflows |= !(samples < kLimit);
              // Under 2^23, adding that much rounds to the nearest whole number, ties to even.
              const float carry = samples < 0x1p23f ? 0x1p23f : 0.0f;
              const float whole = (samples + carry) - carry;
              to[p] = T(int32_t((whole > 0) & (whole < kLimit) ? whole : 0.0f));
            }
          }
        }
      }
    }
    if (overflows) fits = false;
  });
  return fits;
}

// Copies the times of a column of nodes out of an array.
inline void read_column(Strided<const float> times, size_t column, Run phases, float* seconds) {
  const float* from = times.column(column) + ptrdiff_t(phases.first) * times.strides[3];
  for (size_t z = 0; z < times.shape[2]; ++z, from += times.strides[2], seconds += kBundle) {
    for (size_t p = 0; p < phases.size(); ++p) seconds[p] = from[ptrdiff_t(p) * times.strides[3]];
  }
}

// Apparent slowness by range and depth. With no table, it is each station-phase's first share.
struct Radial {
  Matrix<double> stations_m;
  const double* detours_m;
  Matrix<double> shares;  // (2, station-phases)
  Matrix<int64_t> first_rows;
  Matrix<float> table;  // (rows, depths)
  double range_step_m;
  size_t n_ranges;
  double top_m, depth_step_m;

  size_t n_phases() const { return stations_m.n_rows; }

  // The times under an epicentre, at the table's own depths. `down2` (depths, station-phases) is
  // the square of the depth difference plus that of the detour.
  void column(double x, double y, Matrix<float> down2, Run phases, float* seconds) const {
    float range2[kBundle], uniform[kBundle];
    double range[kBundle];
    for (size_t p = phases.first; p < phases.last; ++p) {
      const double east = x - stations_m[p][0], north = y - stations_m[p][1];
      range2[p - phases.first] = float(east * east + north * north);
      uniform[p - phases.first] = float(shares[0][p]);
      range[p - phases.first] = std::sqrt(east * east + north * north);
    }
    for (size_t p = 0; table.n_rows && p < phases.size(); p += kWidth) {
      mix({phases.first + p, std::min(phases.first + p + kWidth, phases.last)}, range + p,
          seconds + p);
    }
    for (size_t z = 0; z < down2.n_rows; ++z, seconds += kBundle) {
      if (!table.n_rows) std::copy_n(uniform, phases.size(), seconds);
      const float* __restrict below = down2[z] + phases.first;
      float* __restrict to = seconds;
      for (size_t p = 0; p < phases.size(); ++p) to[p] *= std::sqrt(range2[p] + below[p]);
    }
  }

  // Writes the times (points, station-phases), their gradients (..., 3), or both.
  void at(Matrix<double> points_m, double* times_s, double* gradients) const {
    shared::own_warp = 0, shared::n_warps = 1;
    shared::radial_times(points_m.data, 3, points_m.n_rows, n_phases(), stations_m.data, detours_m,
                         shares.data, first_rows.data, table.n_rows ? table.data : nullptr,
                         table.n_columns, range_step_m, n_ranges, top_m, depth_step_m, nullptr,
                         times_s, gradients);
  }

 private:
  static constexpr size_t kWidth = kLanes<Floats>;

  // Writes the apparent slowness (depths, kBundle) of as many station-phases as a vector holds.
  void mix(Run phases, const double* range_m, float* to) const {
    const float* rows[kWidth][4];
    float weights[kWidth][4];
    for (size_t lane = 0; lane < kWidth; ++lane) {
      const size_t own = std::min(lane, phases.size() - 1), p = phases.first + own;
      const shared::Cell cell(range_m[own], range_step_m, n_ranges);
      for (int i = 0; i < 4; ++i) {
        rows[lane][i] = table[first_rows[i / 2][p] + cell.index + i % 2];
        weights[lane][i] = float(shares[i / 2][p] * (i % 2 ? cell.passed : 1 - cell.passed));
      }
    }
    auto mixed = [&](auto kind, size_t lane, size_t z) {
      auto term = [&](int i) { return weights[lane][i] * load<decltype(kind)>(rows[lane][i] + z); };
      return term(0) + term(1) + term(2) + term(3);
    };
    const size_t n_depths = table.n_columns;
    for (size_t z = 0; z < n_depths && n_depths < kWidth; ++z) {
      for (size_t lane = 0; lane < kWidth; ++lane) to[z * kBundle + lane] = mixed(0.0f, lane, z);
    }
    for (size_t next = 0; next < n_depths && n_depths >= kWidth; next += kWidth) {
      const size_t z = std::min(next, n_depths - kWidth);  // the last square overlaps
      Floats square[kWidth];
      for (size_t lane = 0; lane < kWidth; ++lane) square[lane] = mixed(Floats{}, lane, z);
      transpose(square);
      for (size_t i = 0; i < kWidth; ++i) store(to + (z + i) * kBundle, square[i]);
    }
  }
};

}  // namespace gpuloc
