// Travel times from tables, as gpuloc.core.radial defines them, and their rounding to delays.
#pragma once

#include <cmath>
#include <vector>

#include "migration.hpp"
#include "parallel.hpp"

namespace gpuloc {

// Station-phases are taken this many at a time: a column of nodes then stays in the cache.
constexpr size_t kBundle = 128;

// Where a value lies among evenly spaced nodes. One that is off them takes the nearest end.
struct Cell {
  size_t index;
  double passed;
  bool within;

  Cell(double offset, double step, size_t count) {
    const double position = smaller(larger(0.0, offset / step), double(long(count - 1)));
    index = std::min<long>(long(position), std::max<long>(count - 2, 0));
    passed = position - long(index);
    within = offset >= 0 && offset <= step * long(count - 1);
  }
};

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

  // Writes the times (station-phases) from a point, or their gradients (station-phases, 3).
  template <bool kGradient>
  void at(const double* point, double* __restrict out) const {
    const Cell level(point[2] - top_m, depth_step_m, std::max<size_t>(table.n_columns, 1));
    if (!kGradient && !table.n_rows) {
      for (size_t p = 0; p < n_phases(); ++p) {
        const double east = point[0] - stations_m[p][0], north = point[1] - stations_m[p][1],
                     down = point[2] - stations_m[p][2];
        out[p] = shares[0][p] * std::sqrt(east * east + north * north + down * down +
                                          detours_m[p] * detours_m[p]);
      }
      return;
    }
    for (size_t p = 0; p < n_phases(); ++p) {
      const double east = point[0] - stations_m[p][0], north = point[1] - stations_m[p][1],
                   down = point[2] - stations_m[p][2], range2 = east * east + north * north;
      const double distance = std::sqrt(range2 + down * down + detours_m[p] * detours_m[p]);
      double slowness = shares[0][p], outward = 0, downward = 0;
      if (table.n_rows) {
        const double range = std::sqrt(range2);
        const Cell cell(range, range_step_m, n_ranges);
        auto corner = [&](size_t farther, size_t deeper) {
          const size_t row = cell.index + farther, depth = level.index + deeper;
          return table[first_rows[0][p] + row][depth] * shares[0][p] +
                 table[first_rows[1][p] + row][depth] * shares[1][p];
        };
        const double near_slope = corner(0, 1) - corner(0, 0),
                     far_slope = corner(1, 1) - corner(1, 0);
        const double near = corner(0, 0) + level.passed * near_slope;
        const double range_slope = corner(1, 0) + level.passed * far_slope - near;
        const double depth_slope = near_slope + cell.passed * (far_slope - near_slope);
        slowness = near + cell.passed * range_slope;
        if (cell.within && range > 0) outward = distance * (range_slope / range_step_m) / range;
        if (level.within) downward = distance * (depth_slope / depth_step_m);
      }
      if constexpr (kGradient) {
        const double radial = distance > 0 ? slowness / distance : 0;
        out[3 * p] = east * (radial + outward);
        out[3 * p + 1] = north * (radial + outward);
        out[3 * p + 2] = down * radial + downward;
      } else {
        out[p] = distance * slowness;
      }
    }
  }

 private:
  static constexpr size_t kWidth = kLanes<Floats>;

  // Writes the apparent slowness (depths, kBundle) of as many station-phases as a vector holds.
  void mix(Run phases, const double* range_m, float* to) const {
    const float* rows[kWidth][4];
    float weights[kWidth][4];
    for (size_t lane = 0; lane < kWidth; ++lane) {
      const size_t own = std::min(lane, phases.size() - 1), p = phases.first + own;
      const Cell cell(range_m[own], range_step_m, n_ranges);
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
