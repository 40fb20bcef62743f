// Raw samples to band-passed mean powers, as gpuloc.core.powers defines them.
//
// A recursive filter cannot be vectorised along time, so each lane of a vector takes one band of
// one run. Samples pass through in pieces that stay in the first-level cache.
#pragma once

#include <cmath>
#include <tuple>
#include <variant>
#include <vector>

#include "memory.hpp"
#include "parallel.hpp"

namespace gpuloc {

constexpr int kSections = 3;

// One band of an unbroken run of samples.
struct BandRun {
  std::variant<const int32_t*, const float*, const double*> samples;
  size_t n_samples;
  const double* sections;  // (kSections, 6); none if the samples are taken as they are
  double* state;           // (kSections, 2)
  double edge, step;
  size_t count, resume;
  size_t place;  // of its first mean, in the output of one exponent

  // Runs share a vector if their intervals are as long, and begin at about the same sample.
  std::tuple<double, long> kind() const { return {step, long(edge / (step + 8))}; }
};

struct PowerOutput {
  std::variant<float*, double*> values;
  size_t exponent_stride;
  std::vector<int> exponents;  // each 1, 2 or 4
};

class PowerLanes {
 public:
  PowerLanes(const BandRun* runs, int n_runs) : runs_(runs), n_runs_(n_runs), step_(runs->step) {
    edge_ = splat<Doubles>(runs->edge);
    for (int lane = 0; lane < n_runs; ++lane) {
      const BandRun& run = runs[lane];
      edge_[lane] = run.edge;
      count_ = std::max(count_, run.count);
      for (int s = 0; run.sections && s < kSections; ++s) {
        gain_[s][lane] = run.sections[6 * s];
        for (int i = 0; i < 2; ++i) {
          feedback_[s][i][lane] = run.sections[6 * s + 4 + i];
          state_[s][i][lane] = run.state[2 * s + i];
        }
      }
    }
    least_edge_ = -largest_lane(-edge_);
    greatest_edge_ = largest_lane(edge_);
  }

  void write(const PowerOutput& output) {
    static thread_local Scratch scratch;
    const size_t at_once =
        round_up(size_t(std::clamp(kPiece / step_, 1.0, 1.0 * kPiece)), kWidth);
    const size_t room = size_t(step_ * at_once + greatest_edge_ - least_edge_) + kPiece + 16;
    Doubles* held = scratch.reserve<Doubles>(room);  // the filtered samples from `first` to `done`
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
        Doubles means[kPiece];
        with_constant<3>(output.exponents[e] / 2 + 1,
                         [&](auto n) { average<n() - 1>(held, first, intervals, means); });
        std::visit([&](auto* to) { scatter(means, intervals, to + e * output.exponent_stride); },
                   output.values);
      }
    }
  }

 private:
  static constexpr size_t kPiece = 192, kWidth = kLanes<Doubles>;

  size_t first_sample(size_t k) const { return long(least_edge_ + step_ * long(k)); }
  size_t stop_sample(size_t k) const { return long(std::ceil(greatest_edge_ + step_ * long(k))); }

  // Reads and filters some samples, and hands back each state that is asked for among them.
  void advance(Run samples, Doubles* to) {
    gather(samples, to);
    if (!runs_->sections) return;
    for (size_t at = samples.first, until; at < samples.last; at = until) {
      until = samples.last;
      for (int lane = 0; lane < n_runs_; ++lane) {
        if (runs_[lane].resume > at) until = std::min(until, runs_[lane].resume);
      }
      filter(to + at - samples.first, until - at);
      for (int lane = 0; lane < n_runs_; ++lane) {
        for (int i = 0; runs_[lane].resume == until && i < 2 * kSections; ++i) {
          runs_[lane].state[i] = state_[i / 2][i % 2][lane];
        }
      }
    }
  }

  // Whole squares of lanes and samples are written, so `to` needs room for a few more.
  void gather(Run samples, Doubles* to) const {
    const size_t n_squares = divide_up(samples.size(), kWidth);
    for (size_t lane = 0; lane < kWidth; ++lane) {
      const BandRun& run = runs_[std::min<int>(lane, n_runs_ - 1)];
      auto convert = [&](auto* from) {
        typedef std::decay_t<decltype(*from)> Sample;
        typedef Sample Samples __attribute__((vector_size(kWidth * sizeof(Sample))));
        size_t square = 0, t = samples.first;
        for (; square < n_squares && t + kWidth <= run.n_samples; ++square, t += kWidth) {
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
  void filter(Doubles* samples, size_t count) {
    Doubles z[kSections][2];
    GPULOC_UNROLL
    for (int i = 0; i < 2 * kSections; ++i) z[i / 2][i % 2] = state_[i / 2][i % 2];
    for (size_t t = 0; t < count; ++t) {
      Doubles y = samples[t];
      GPULOC_UNROLL
      for (int s = 0; s < kSections; ++s) {
        const Doubles x = gain_[s] * y;
        y = x + z[s][0];
        z[s][0] = z[s][1] - feedback_[s][0] * y;
        z[s][1] = -x - feedback_[s][1] * y;
      }
      samples[t] = y;
    }
    GPULOC_UNROLL
    for (int i = 0; i < 2 * kSections; ++i) state_[i / 2][i % 2] = z[i / 2][i % 2];
  }

  template <int kSquarings>
  void average(const Doubles* held, size_t first, Run intervals, Doubles* means) const {
    const double inverse = 1 / step_;
    auto raised = [&](long t) {
      Doubles value = held[t - first];
      for (int n = 0; n < kSquarings; ++n) value *= value;
      return value;
    };
    for (long k = intervals.first; k < long(intervals.last); ++k) {
      const Doubles low = edge_ + step_ * k, high = edge_ + step_ * (k + 1);
      Doubles sum{};
      auto add_share = [&](long t) {
        const Doubles at = splat<Doubles>(t), share = smaller(at + 1, high) - larger(at, low);
        sum = share > 0 ? sum + share * raised(t) : sum;
      };
      long t = first_sample(k);
      for (const long stop = stop_sample(k); t < stop; ++t) add_share(t);
      for (const long stop = first_sample(k + 1); t < stop; ++t) sum += raised(t);  // in all lanes
      for (const long stop = stop_sample(k + 1); t < stop; ++t) add_share(t);
      *means++ = sum * inverse;
    }
  }

  template <class T>
  void scatter(Doubles* means, Run intervals, T* output) const {
    typedef T Values __attribute__((vector_size(kWidth * sizeof(T))));
    for (size_t k = intervals.first; k < intervals.last; k += kWidth, means += kWidth) {
      transpose(means);
      for (int lane = 0; lane < n_runs_; ++lane) {
        T* row = output + runs_[lane].place;
        const size_t stop = std::min(intervals.last, runs_[lane].count);
        if (k + kWidth <= stop) {
          store(row + k, __builtin_convertvector(means[lane], Values));
        } else {
          for (size_t i = k; i < stop; ++i) row[i] = T(means[lane][i - k]);
        }
      }
    }
  }

  const BandRun* runs_;
  int n_runs_;
  double step_, least_edge_, greatest_edge_;
  size_t count_ = 0;
  Doubles edge_, gain_[kSections] = {}, feedback_[kSections][2] = {}, state_[kSections][2] = {};
};

// Writes NaN wherever no run has a mean.
inline void blank_gaps(const std::vector<BandRun>& runs, const PowerOutput& output) {
  std::vector<std::pair<size_t, size_t>> filled{{output.exponent_stride, 0}};
  for (const BandRun& run : runs) filled.emplace_back(run.place, run.place + run.count);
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

inline void mean_powers(std::vector<BandRun> runs, const PowerOutput& output, int threads) {
  blank_gaps(runs, output);
  std::stable_sort(runs.begin(), runs.end(), [](const BandRun& a, const BandRun& b) {
    return std::tuple(a.kind(), b.count) < std::tuple(b.kind(), a.count);
  });
  std::vector<Run> vectors;
  double operations = 0;
  for (size_t i = 0; i < runs.size(); ++i) {
    if (!i || vectors.back().size() == kLanes<Doubles> || runs[i].kind() != runs[i - 1].kind()) {
      vectors.push_back({i, i});
      operations += 10.0 * runs[i].n_samples;
    }
    ++vectors.back().last;
  }
  parallel_for(vectors.size(), threads_for(operations, threads), [&](size_t task) {
    PowerLanes(&runs[vectors[task].first], vectors[task].size()).write(output);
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
