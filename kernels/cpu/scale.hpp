// Sums in 16 bits: twice the samples a load, and still the float32 answer.
//
// Terms are rounded up to whole steps above their least possible value, so a node's score bounds
// its float32 sum from above, and the score less a known slack bounds it from below. Only nodes
// within that slack of the best score are summed again in float32.
#pragma once

#include "terms.hpp"

namespace gpuloc {

// Channels are summed in sets whose samples fit the first-level cache. A set's sum may use all 16
// bits, and is shifted down before it joins the score, so the slack grows by one a set, not a
// channel.
constexpr size_t kSetChannels = 32;

// How the features of one chunk map to scores.
//
// Without weights, a feature is rounded up to steps above its row's least value. With them it is
// signed, and counts half steps at its channel's heaviest weight; the upper half of its product
// with a weight's share is then the term in steps, from 1.8 too low to 0.8 too high.
struct Scale {
  size_t set_size;
  float steps_per_unit;         // of a term
  std::vector<float> gains;     // from a feature to its table entry; empty without weights
  std::vector<uint16_t> bases;  // that each set's sum starts from
  int shift;                    // from the sum of a set to the score
  float zero;                   // at least the float32 sum of any node that scores zero
  uint16_t slack;  // a node that scores this much under another has a smaller float32 sum
  bool usable;     // false if the features are so large that a sum could overflow

  // `heaviest` has each channel's greatest weight, or is empty.
  Scale(const FloatTable& table, const std::vector<float>& heaviest) {
    const size_t n_channels = table.least.size();
    set_size = divide_up(n_channels, divide_up(n_channels, kSetChannels));
    const size_t n_sets = divide_up(n_channels, set_size);
    const bool weighted = !heaviest.empty();
    double least = 0, magnitude = 0, range = 0, set_range = 0, widest_set = 1e-30;
    std::vector<double> set_least(n_sets);
    for (size_t channel = 0; channel < n_channels; ++channel) {
      double low = table.least[channel], high = table.greatest[channel];
      if (weighted) {
        low = std::min(low, 0.0) * heaviest[channel];
        high = std::max(high, 0.0) * heaviest[channel];
        widest_set = std::max(widest_set, 3.7 * std::max(-low, high));  // half steps must fit
      }
      least += low;
      set_least[channel / set_size] += low;
      magnitude += std::max(-low, high);
      range += high - low;
      set_range = (channel % set_size ? set_range : 0) + high - low;
      widest_set = std::max(widest_set, set_range);
    }
    // The room left under 65535 takes the rounding up of each channel and of each set.
    constexpr double kRoom = 60000, kMostSets = 1024;
    steps_per_unit = float(kRoom / widest_set);
    usable = magnitude < 1e30 && n_sets <= kMostSets;
    if (!usable) return;
    const double rounding_steps = weighted ? 2.6 * n_sets * set_size + n_sets : 1.1 * n_channels;
    shift = 0;
    while (range * steps_per_unit + rounding_steps > std::ldexp(kRoom + 100, shift)) ++shift;
    for (const double low : set_least) {
      const double lift = weighted ? std::ceil(1.8 * set_size - low * steps_per_unit) : 0;
      bases.push_back(uint16_t(lift + (1 << shift) - 1));
    }
    for (const float weight : heaviest) {
      const double gain = 65536.0 / ShortWeights::kWhole * weight * steps_per_unit;
      usable &= gain < 1e38;
      gains.push_back(float(std::min(gain, 1e38)));
    }
    // A float32 sum of n terms errs by under n 2^-24 times the sum of their magnitudes.
    const double error = (n_channels + 4) * 0x1p-23 * magnitude + 1e-37;
    zero = float(least + error);
    const double steps = rounding_steps + 2 * error * steps_per_unit;
    slack = uint16_t(std::min(std::ldexp(steps, -shift) + n_sets + 1, 65535.0));
  }

  // The margin over one is for the rounding of this arithmetic.
  HalfShorts steps_above(float least, Floats features) const {
    return to_shorts((features - least) * steps_per_unit + 1.02f);
  }

  // No node that scores less than this has a float32 sum of `value` or more. None scores 65535.
  HalfShorts score_of(Floats value) const {
    const Floats score = (value - zero) * std::ldexp(steps_per_unit, -shift) - 1.0f;
    return to_shorts(smaller(larger(score, Floats{}), splat<Floats>(65535)));
  }
};

// Returns the 16-bit table of a chunk, with the same layout as the float32 one.
inline const uint16_t* short_table(const Layout& layout, const FloatTable& floats,
                                   const Scale& scale, const std::vector<int>& top_planes,
                                   int threads) {
  static thread_local Scratch scratch;
  const size_t n_planes = FloatTable::count_planes(top_planes);
  uint16_t* table = scratch.reserve<uint16_t>(n_planes * layout.plane_size);
  const double work = n_planes * layout.row_size(0, floats.n_samples) * layout.n_channels() / 8;
  parallel_for(layout.n_channels(), threads_for(work, threads), [&](size_t channel) {
    const size_t start = layout.row_start[channel],
                 size = layout.row_size(channel, floats.n_samples);
    const bool is_signed = !scale.gains.empty();
    for (size_t at = start; at < start + size; at += kLanes<Floats>) {
      const Floats features = load<Floats>(floats.values + at);
      store(table + at, is_signed ? to_shorts(features * scale.gains[channel])
                                  : scale.steps_above(floats.least[channel], features));
    }
    if (top_planes.empty()) return;
    if (is_signed) {
      int16_t* row = reinterpret_cast<int16_t*>(table + start);
      add_running_maxima<SignedShorts>(row, size, layout.plane_size, top_planes[channel]);
    } else {
      add_running_maxima<Shorts>(table + start, size, layout.plane_size, top_planes[channel]);
    }
  });
  return table;
}

}  // namespace gpuloc
