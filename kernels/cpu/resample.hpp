// Waveforms for template matching, as gpuloc.backends.numpy.resampling defines them.
#pragma once

#include <array>
#include <cmath>
#include <vector>

#include "filter.hpp"
#include "simd.hpp"

namespace gpuloc {

// The constants of gpuloc.core.resampling.
struct Glitches {
  double ratio;
  long jumps, reach, median_jumps;

  // Few jumps stand above their neighbours, so the median is seldom needed.
  void remove(std::vector<double>& samples) const {
    const long count = samples.size();
    std::vector<double> padded(count + 2 * reach + kLanes<Doubles>);
    double* sizes = padded.data() + reach;
    for (long t = 1; t < count; ++t) sizes[t] = std::abs(samples[t] - samples[t - 1]);
    std::vector<long> abrupt;
    for (long t = 0; t < count; t += kLanes<Doubles>) {
      const Doubles own = load<Doubles>(sizes + t);
      Doubles near{};
      for (long j = -reach; j <= reach; ++j) {
        near = own > ratio * load<Doubles>(sizes + t + j) ? near : near + 1;
      }
      for (int lane = 0; lane < kLanes<Doubles>; ++lane) {
        if (near[lane] <= jumps) abrupt.push_back(t + lane);
      }
    }
    if (abrupt.empty()) return;
    const double least = ratio * median_move(sizes, count);
    abrupt.push_back(count);
    double removed = 0;
    for (size_t i = 0; i + 1 < abrupt.size(); ++i) {
      const long at = abrupt[i];
      if (sizes[at] > least) removed = samples[at] - samples[at - 1];
      for (long t = at; t < abrupt[i + 1]; ++t) samples[t] -= removed;
    }
  }

 private:
  double median_move(const double* sizes, long count) const {
    std::vector<double> moves, some;
    std::copy_if(sizes, sizes + count, std::back_inserter(moves), [](double x) { return x > 0; });
    for (size_t i = 0; i < moves.size(); i += 1 + moves.size() / median_jumps) {
      some.push_back(moves[i]);
    }
    std::sort(some.begin(), some.end());
    return (some[(some.size() - 1) / 2] + some[some.size() / 2]) / 2;
  }
};

// The index of a sample, among at least two that are mirrored at both ends.
inline long mirrored(long index, long count) {
  index = std::abs(index) % (2 * count - 2);
  return index < count ? index : 2 * count - 2 - index;
}

// Turns samples into the coefficients of the cubic B-spline through them, over 6: a recursive
// filter with the pole √3 − 2, there and back (Unser, Aldroubi and Eden, 1991). It adds those that
// lie one before the first and two after the last.
inline void fit_spline(std::vector<double>& values) {
  constexpr double kPole = -0.2679491924311227;
  constexpr long kMemory = 30;  // The pole's power is then under 10⁻¹⁷.
  const long count = values.size();
  double sum = 0;
  for (long t = kMemory; t > 0; --t) sum = values[mirrored(t, count)] + kPole * sum;
  for (double& value : values) value = sum = value + kPole * sum;
  sum = values.back() = kPole / (kPole * kPole - 1) * (sum + kPole * values[count - 2]);
  for (long t = count - 2; t >= 0; --t) values[t] = sum = kPole * sum - kPole * values[t];
  for (long t : {count, count + 1}) values.push_back(values[mirrored(t, count)]);
  values.insert(values.begin(), double(values[1]));
}

// Writes columns `start` up to `stop`, from samples that it uses up.
__attribute__((flatten)) inline void resample(
    std::vector<double>& samples, const double* sections, double offset, double step, long start,
    long stop, float* row) {
  // These are copies, which the compiler can keep in registers.
  const auto own = load<std::array<double, 18>>(sections);
  double state[6] = {-own[0] * samples[0], own[2] * samples[0]};
  filter_row(own.data(), 3, samples.data(), samples.size(), state);
  fit_spline(samples);
  for (long column = start; column < stop; ++column) {
    const double at = offset + step * column, x = at - long(at), y = 1 - x;
    const double* c = samples.data() + long(at);
    const double outer = c[0] * (y * y * y) + c[3] * (x * x * x);
    row[column] = outer + c[1] * (4 + 3 * x * x * (x - 2)) + c[2] * (4 + 3 * y * y * (y - 2));
  }
}

// Writes `count` values of a causal filter, of samples that begin `n_taps` − 1 earlier.
inline void convolve_row(const float* samples, const double* taps, size_t n_taps, size_t count,
                         float* row) {
  constexpr size_t kColumns = 4, kTile = kColumns * kLanes<Doubles>;
  std::vector<double> wide(round_up(count, kTile) + n_taps);
  std::copy_n(samples, count + n_taps - 1, wide.begin());
  for (size_t t = 0; t < count; t += kTile) {
    Doubles sums[kColumns] = {};
    for (size_t j = 0; j < n_taps; ++j) {
      GPULOC_UNROLL
      for (size_t k = 0; k < kColumns; ++k) {
        sums[k] += taps[n_taps - 1 - j] * load<Doubles>(&wide[t + j + k * kLanes<Doubles>]);
      }
    }
    std::memcpy(&wide[t], sums, sizeof sums);
  }
  std::copy_n(wide.begin(), count, row);
}

// Writes one over the norm of `count` windows. Time is cut into pieces of their length, so each is
// the end of one piece and the start of the next. Nothing is subtracted, so a large sample leaves
// no rounding error behind.
inline void inverse_norms(const float* samples, size_t length, size_t count, float* scales) {
  std::vector<double> energy(length);
  for (size_t first = 0; first < count; first += length, samples += length) {
    const size_t windows = std::min(length, count - first);
    double sum = 0;
    for (size_t t = length; t--;) energy[t] = sum += double(samples[t]) * samples[t];
    sum = 0;
    for (size_t t = 1; t < windows; ++t) {
      energy[t] += sum += double(samples[length + t - 1]) * samples[length + t - 1];
    }
    for (size_t t = 0; t < windows; ++t) {
      scales[first + t] = energy[t] > 1e-70 ? 1 / float(std::sqrt(energy[t])) : 0;
    }
  }
}

}  // namespace gpuloc
