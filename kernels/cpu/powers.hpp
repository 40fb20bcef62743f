// Raw samples to band-passed mean powers, as gpuloc.core.powers defines them.
//
// A recursive filter cannot be vectorised along time, so each lane of a vector takes one run. A few
// bands go side by side: they share the reading of the samples, and hide each other's latency.
// Samples pass through in pieces that stay in the first-level cache.
#pragma once

#include <cmath>
#include <tuple>
#include <variant>
#include <vector>

#include "memory.hpp"
#include "parallel.hpp"

namespace gpuloc {

constexpr int kSections = 3;
constexpr size_t kMostBands = 3;

// An unbroken run of samples.
struct PowerRun {
  std::variant<const int32_t*, const float*, const double*> samples;
  size_t n_samples;
  const double* sections;  // (bands, kSections, 6); none if the samples are taken as they are
  double* state;           // (bands, kSections, 2)
  double edge, step;
  size_t count, resume;
  size_t place;  // of its first band's first mean, in the output of one exponent

  // Runs share a vector if their intervals are as long, and begin at about the same sample.
  std::tuple<double, long> kind() const { return {step, long(edge / (step + 8))}; }
};

struct PowerOutput {
  std::variant<float*, double*> values;
  size_t exponent_stride, n_bands, n_columns;
  std::vector<int> exponents;  // each 1, 2 or 4
};

template <size_t kBands>
class PowerLanes {
 public:
  PowerLanes(const PowerRun* runs, int n_runs, size_t first_band)
      : runs_(runs), n_runs_(n_runs), first_band_(first_band), step_(runs->step) {
    edge_ = splat<Doubles>(runs->edge);
    for (int lane = 0; lane < n_runs; ++lane) {
      const PowerRun& run = runs[lane];
      edge_[lane] = run.edge;
      count_ = std::max(count_, run.count);
      for (size_t s = 0; run.sections && s < kAllSections; ++s) {
        const size_t own = first_band * kSections + s;
        gain_[s][lane] = run.sections[6 * own];
        for (int i = 0; i < 2; ++i) {
          feedback_[s][i][lane] = run.sections[6 * own + 4 + i];
          state_[s][i][lane] = run.state[2 * own + i];
        }
      }
    }
    least_edge_ = -largest_lane(-edge_);
    greatest_edge_ = largest_lane(edge_);
  }

  void write(const PowerOutput& output) {
    const size_t at_once = round_up(size_t(std::clamp(kPiece / step_, 1.0, 1.0 * kPiece)), kWidth);
    const size_t room = size_t(step_ * at_once + greatest_edge_ - least_edge_) + kPiece + 16;
    static thread_local Scratch scratch;
    raw_ = scratch.reserve<Doubles>(room * (1 + kBands));
    Bands* held = reinterpret_cast<Bands*>(raw_ + room);  // the samples from `first` to `done`
    size_t first = 0, done = 0;
    for (; done < first_sample(0); first = done) {
      const size_t until = std::min(done + kPiece, first_sample(0));
      advance({done, until}, held);
      done = until;
    }
    for (size_t k = 0; k < count_; k += at_once) {
      const Run intervals{k, std::min(k + at_once, count_)};
      std::copy(held + first_sample(k) - first, held + done - first, held);
      first = first_sample(k);
      advance({done, stop_sample(intervals.last)}, held + done - first);
      done = stop_sample(intervals.last);
      for (size_t e = 0; e < output.exponents.size(); ++e) {
        with_constant<3>(output.exponents[e] / 2 + 1,
                         [&](auto n) { average<n() - 1>(held, first, intervals); });
        for (size_t b = 0; b < kBands; ++b) {
          const size_t at = e * output.exponent_stride + (first_band_ + b) * output.n_columns;
          std::visit([&](auto* to) { scatter(means_[b], intervals, to + at); }, output.values);
        }
      }
    }
  }

 private:
  static constexpr size_t kPiece = 96, kWidth = kLanes<Doubles>, kAllSections = kBands * kSections;

  struct Bands {
    Doubles of[kBands];
  };

  size_t first_sample(size_t k) const { return long(least_edge_ + step_ * long(k)); }
  size_t stop_sample(size_t k) const { return long(std::ceil(greatest_edge_ + step_ * long(k))); }

  // Reads and filters some samples, and hands back each state that is asked for among them.
  void advance(Run samples, Bands* to) {
    if (!runs_->sections) return gather(samples, to->of);  // There is then one band.
    gather(samples, raw_);
    for (size_t at = samples.first, until; at < samples.last; at = until) {
      until = samples.last;
      for (int lane = 0; lane < n_runs_; ++lane) {
        if (runs_[lane].resume > at) until = std::min(until, runs_[lane].resume);
      }
      filter(raw_ + at - samples.first, until - at, to + at - samples.first);
      for (int lane = 0; lane < n_runs_; ++lane) {
        for (size_t i = 0; runs_[lane].resume == until && i < 2 * kAllSections; ++i) {
          runs_[lane].state[2 * kSections * first_band_ + i] = state_[i / 2][i % 2][lane];
        }
      }
    }
  }

  // Whole squares of lanes and samples are written, so `to` needs room for a few more.
  void gather(Run samples, Doubles* to) const {
    const size_t n_squares = divide_up(samples.size(), kWidth);
    for (size_t lane = 0; lane < kWidth; ++lane) {
      const PowerRun& run = runs_[std::min<int>(lane, n_runs_ - 1)];
      auto convert = [&](auto* from) {
        typedef std::decay_t<decltype(*from)> Sample;
        typedef Sample Samples __attribute__((vector_size(kWidth * sizeof(Sample))));
        size_t square = 0, t = samples.first;
        for (; square < n_squares && t + kWidth <= run.n_samples; ++square, t += kWidth) {
          __builtin_prefetch(from + t + kPiece);
          to[square * kWidth + lane] = __builtin_convertvector(load<Samples>(from + t), Doubles);
        }
        // After its end a lane is kept moving: a filter that died away would reach slow denormals.
        for (size_t i = square * kWidth; i < n_squares * kWidth; ++i, ++t) {
          to[i - i % kWidth + lane][i % kWidth] = t < run.n_samples ? from[t] : double(t & 2);
        }
      };
      std::visit(convert, run.samples);
    }
    for (size_t square = 0; square < n_squares; ++square) transpose(to + square * kWidth);
  }

  // Transposed direct form II, with the band-pass's b1 = 0 and b2 = -b0.
  void filter(const Doubles* samples, size_t count, Bands* to) {
    Doubles z[kAllSections][2];
    std::memcpy(z, state_, sizeof z);
    for (size_t t = 0; t < count; ++t) {
      GPULOC_UNROLL
      for (size_t b = 0; b < kBands; ++b) {
        Doubles y = samples[t];
        GPULOC_UNROLL
        for (size_t s = b * kSections; s < (b + 1) * kSections; ++s) {
          const Doubles x = gain_[s] * y;
          y = x + z[s][0];
          z[s][0] = z[s][1] - feedback_[s][0] * y;
          z[s][1] = -x - feedback_[s][1] * y;
        }
        to[t].of[b] = y;
      }
    }
    std::memcpy(state_, z, sizeof z);
  }

  template <int kSquarings>
  void average(const Bands* held, size_t first, Run intervals) {
    const double step = step_, inverse = 1 / step;
    const Doubles edge = edge_;
    auto raised = [&](long t, size_t b) {
      Doubles value = held[t - first].of[b];
      for (int n = 0; n < kSquarings; ++n) value *= value;
      return value;
    };
    long t = first_sample(intervals.first), inner = stop_sample(intervals.first);
    for (long k = intervals.first; k < long(intervals.last); ++k) {
      const Doubles low = edge + step * k, high = edge + step * (k + 1);
      const long next = first_sample(k + 1), stop = stop_sample(k + 1);
      Doubles sums[kBands] = {};
      auto add_share = [&](long t) {
        const Doubles at = splat<Doubles>(t), share = smaller(at + 1, high) - larger(at, low);
        GPULOC_UNROLL
        for (size_t b = 0; b < kBands; ++b) {
          sums[b] = share > 0 ? sums[b] + share * raised(t, b) : sums[b];
        }
      };
      for (; t < inner; ++t) add_share(t);
      for (; t < next; ++t) {  // These lie wholly inside, in all lanes.
        GPULOC_UNROLL
        for (size_t b = 0; b < kBands; ++b) sums[b] += raised(t, b);
      }
      for (; t < stop; ++t) add_share(t);
      GPULOC_UNROLL
      for (size_t b = 0; b < kBands; ++b) means_[b][k - intervals.first] = sums[b] * inverse;
      t = next, inner = stop;
    }
  }

  template <class T>
  void scatter(Doubles* means, Run intervals, T* output) const {
    typedef T Values __attribute__((vector_size(kWidth * sizeof(T))));
    for (size_t k = 0; k < intervals.size(); k += kWidth) transpose(means + k);
    for (int lane = 0; lane < n_runs_; ++lane) {
      T* row = output + runs_[lane].place;
      const Doubles* square = means + lane;
      const size_t stop = std::min(intervals.last, runs_[lane].count);
      size_t k = intervals.first;
      for (; k + kWidth <= stop; k += kWidth, square += kWidth) {
        store(row + k, __builtin_convertvector(*square, Values));
      }
      for (size_t i = k; i < stop; ++i) row[i] = T((*square)[i - k]);
    }
  }

  const PowerRun* runs_;
  int n_runs_;
  size_t first_band_, count_ = 0;
  double step_, least_edge_, greatest_edge_;
  Doubles* raw_ = nullptr;
  Doubles edge_, gain_[kAllSections] = {}, feedback_[kAllSections][2] = {};
  Doubles state_[kAllSections][2] = {}, means_[kBands][kPiece];
};

// Writes NaN wherever no run has a mean.
inline void blank_gaps(const std::vector<PowerRun>& runs, const PowerOutput& output) {
  std::vector<std::pair<size_t, size_t>> filled{{output.exponent_stride, 0}};
  for (const PowerRun& run : runs) {
    for (size_t b = 0, at = run.place; b < output.n_bands; ++b, at += output.n_columns) {
      filled.emplace_back(at, at + run.count);
    }
  }
  std::sort(filled.begin(), filled.end());
  for (size_t e = 0; e < output.exponents.size(); ++e) {
    size_t done = 0;
    for (const auto& [first, stop] : filled) {
      const size_t at = e * output.exponent_stride + done, count = std::max(first, done) - done;
      std::visit([&](auto* to) { std::fill_n(to + at, count, NAN); }, output.values);
      done = std::max(done, stop);
    }
  }
}

inline void mean_powers(std::vector<PowerRun> runs, const PowerOutput& output, int threads) {
  blank_gaps(runs, output);
  std::stable_sort(runs.begin(), runs.end(), [](const PowerRun& a, const PowerRun& b) {
    return std::tuple(a.kind(), b.count) < std::tuple(b.kind(), a.count);
  });
  std::vector<Run> vectors;
  double operations = 0;
  for (size_t i = 0; i < runs.size(); ++i) {
    if (!i || vectors.back().size() == kLanes<Doubles> || runs[i].kind() != runs[i - 1].kind()) {
      vectors.push_back({i, i});
      operations += 10.0 * runs[i].n_samples * output.n_bands;
    }
    ++vectors.back().last;
  }
  const size_t n_parts = divide_up(output.n_bands, kMostBands);
  parallel_for(vectors.size() * n_parts, threads_for(operations, threads), [&](size_t task) {
    const Run lanes = vectors[task / n_parts];
    const Run bands = Run{0, output.n_bands}.part(task % n_parts, n_parts);
    with_constant<kMostBands>(bands.size(), [&](auto n) {
      PowerLanes<n()>(&runs[lanes.first], lanes.size(), bands.first).write(output);
    });
  });
}

// Adds where equal samples start and stop: the last ones, and any others of at least `fewest`.
// Those hold two of the samples that are looked at, which are half as far apart.
template <class T>
void list_flat_stretches(const T* samples, int64_t first, int64_t stop, int64_t fewest,
                         std::vector<int64_t>& edges) {
  int64_t last = stop - 1;
  while (last > first && samples[last - 1] == samples[last]) --last;
  for (int64_t at = first, apart = fewest / 2; at + apart < last; at += apart) {
    if (samples[at] != samples[at + apart] || samples[at] != samples[at + 1]) continue;
    int64_t low = at, high = at + 1;
    while (low > first && samples[low - 1] == samples[at]) --low;
    while (high < last && samples[high] == samples[at]) ++high;
    if (high - low < fewest) continue;
    edges.insert(edges.end(), {low, high});
    at = high - apart;
  }
  edges.insert(edges.end(), {last, stop});
}

}  // namespace gpuloc
