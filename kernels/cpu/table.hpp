// The table that the kernels read: a chunk of the features, and their running maxima.
//
// Plane 0 has a row for each channel, holding only the samples that its delays can reach. Plane k
// has, at each place, the maximum of the `window(k)` samples from there on. One offset into the
// table thus names a channel, a delay and a window, and adding a sample's index to it moves in
// time.
#pragma once

#include <cmath>
#include <mutex>
#include <stdexcept>
#include <vector>

#include "memory.hpp"
#include "migration.hpp"
#include "parallel.hpp"

namespace gpuloc {

// Windows are 1, 2, ... 8, 10, 12, 14, 16, 20, ...: never more than a quarter too long.
constexpr size_t window(int plane) {
  return plane < 4 ? plane + 1 : size_t(plane % 4 + 5) << (plane / 4 - 1);
}

// The first plane whose window covers two delays that are `spread` apart.
// From 4 on it can be read from the exponent and the first two bits of the spread as a float.
inline int plane_for(int32_t spread) {
  const float rounded = spread;
  return spread < 4 ? spread : (load<int32_t>(&rounded) >> 21) - 4 * 128;
}

// Where each channel lies in a plane. It is fixed for a migration, so offsets can be stored.
struct Layout {
  size_t chunk_samples;
  std::vector<int32_t> earliest, latest;  // each channel's delays
  std::vector<size_t> row_start;
  std::vector<ptrdiff_t> zero_delay;  // plus a delay gives an offset
  size_t plane_size = 0;

  template <class Delay>
  Layout(Matrix<Delay> delays, int threads)
      : chunk_samples(std::clamp<size_t>((1 << 10) / delays.n_columns, 2, 16) * 256),
        earliest(delays[0], delays[1]),
        latest(earliest) {
    find_extremes(delays, threads);
    for (size_t channel = 0; channel < n_channels(); ++channel) {
      row_start.push_back(plane_size);
      zero_delay.push_back(ptrdiff_t(plane_size) - earliest[channel]);
      // The spare vector takes the overhang of the last store, which must not reach the next row.
      plane_size += row_size(channel, chunk_samples) + kLanes<Shorts>;
    }
    if (plane_size > UINT32_MAX) throw std::length_error("the delays span too many samples");
  }

  size_t n_channels() const { return earliest.size(); }
  size_t spread(size_t channel) const { return latest[channel] - earliest[channel]; }

  // How much of a row a chunk fills: its last vector, and any window, may overhang the samples.
  size_t row_size(size_t channel, size_t n_samples) const {
    const size_t reach = spread(channel) + spread(channel) / 4 + kLanes<Shorts>;
    return round_up(n_samples + reach, kLanes<Shorts>);
  }

 private:
  template <class Delay>
  void find_extremes(Matrix<Delay> delays, int threads) {
    std::mutex merging;
    const size_t n = delays.n_columns;
    parallel_runs(delays.n_rows, threads_for(delays.n_rows * n / 4, threads), [&](Run nodes) {
      std::vector<Delay> low(delays[nodes.first], delays[nodes.first + 1]), high(low);
      for (size_t node = nodes.first; node < nodes.last; ++node) {
        widen(low.data(), high.data(), delays[node], delays[node], n);
      }
      std::lock_guard lock(merging);
      widen(earliest.data(), latest.data(), low.data(), high.data(), n);
    });
  }
};

// Fills the planes above 0 for one row, of which `size` places are filled.
template <class Vector>
void add_running_maxima(Lane<Vector>* row, size_t size, size_t plane_size, int top_plane) {
  for (int plane = 1; plane <= top_plane; ++plane, row += plane_size) {
    const size_t step = window(plane) - window(plane - 1), end = size - window(plane);
    for (size_t at = 0; at <= end; at += kLanes<Vector>) {
      store(row + plane_size + at, larger(load<Vector>(row + at), load<Vector>(row + at + step)));
    }
  }
}

// The float32 table of one chunk.
struct FloatTable {
  float* values;
  size_t to_magnitudes;  // from a place to the same place in a second table, of -|feature|
  size_t n_samples;
  std::vector<float> least, greatest;  // in each row

  // `top_planes` says how many running maxima each channel needs; it is empty if none does.
  FloatTable(const Layout& layout, Matrix<float> features, Run samples,
             const std::vector<int>& top_planes, bool with_magnitudes, int threads)
      : n_samples(samples.size()), least(layout.n_channels()), greatest(least) {
    static thread_local Scratch scratch;
    const size_t n_planes = count_planes(top_planes);
    to_magnitudes = with_magnitudes ? n_planes * layout.plane_size : 0;
    values = scratch.reserve<float>(n_planes * layout.plane_size + to_magnitudes);
    const double work = n_planes * layout.row_size(0, n_samples) * layout.n_channels() / 4;
    parallel_for(layout.n_channels(), threads_for(work, threads), [&](size_t channel) {
      float* row = values + layout.row_start[channel];
      const size_t size = layout.row_size(channel, n_samples);
      const size_t known = n_samples + layout.spread(channel);
      std::copy_n(features[channel] + samples.first + layout.earliest[channel], known, row);
      std::fill(row + known, row + size, row[known - 1]);
      find_extremes(channel, row, size);
      if (top_planes.empty()) return;
      add_running_maxima<Floats>(row, size, layout.plane_size, top_planes[channel]);
      if (!with_magnitudes) return;
      std::transform(row, row + size, row + to_magnitudes, [](float x) { return -std::abs(x); });
      add_running_maxima<Floats>(row + to_magnitudes, size, layout.plane_size, top_planes[channel]);
    });
  }

  static size_t count_planes(const std::vector<int>& top_planes) {
    return top_planes.empty() ? 1 : 1 + *std::max_element(top_planes.begin(), top_planes.end());
  }

 private:
  void find_extremes(size_t channel, const float* row, size_t size) {
    Floats low = load<Floats>(row), high = low;
    for (size_t at = 0; at < size; at += kLanes<Floats>) {
      low = smaller(low, load<Floats>(row + at));
      high = larger(high, load<Floats>(row + at));
    }
    least[channel] = -largest_lane(-low);
    greatest[channel] = largest_lane(high);
  }
};

}  // namespace gpuloc
