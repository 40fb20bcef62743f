// Screening of plain sums in 16 bits: twice the samples a load, and still the float32 answer.
//
// Features are rounded up to whole steps above their row's least value, so a node's score bounds
// its float32 sum from above, and the score less a known slack bounds it from below. Only nodes
// within that slack of the best score are summed again in float32.
#pragma once

#include <numeric>

#include "blocks.hpp"
#include "exact.hpp"

namespace gpuloc {

// Channels are summed in sets whose samples fit the first-level cache. A set's sum may use all 16
// bits, and is shifted down before it joins the score, so the slack grows by one a set, not a
// channel.
constexpr size_t kSetChannels = 32;

// How the features of one chunk map to scores.
struct Scale {
  size_t set_size;
  float steps_per_unit;  // of a feature
  int shift;             // from the sum of a set to the score
  float zero;            // at least the float32 sum of any node that scores zero
  uint16_t slack;        // a node that scores this much under another has a smaller float32 sum
  bool usable;           // false if the features are so large that a sum could overflow

  explicit Scale(const FloatTable& table) {
    const size_t n_channels = table.least.size(), n_sets = divide_up(n_channels, kSetChannels);
    set_size = divide_up(n_channels, n_sets);
    double least = 0, magnitude = 0, range = 0, set_range = 0, widest_set = 1e-30;
    for (size_t channel = 0; channel < n_channels; ++channel) {
      const double low = table.least[channel], high = table.greatest[channel];
      least += low;
      magnitude += std::max(-low, high);
      range += high - low;
      set_range = (channel % set_size ? set_range : 0) + high - low;
      widest_set = std::max(widest_set, set_range);
    }
    // The room left under 65535 takes the rounding up of each channel and of each set.
    constexpr double kRoom = 60000, kMostSets = 1024;
    steps_per_unit = float(kRoom / widest_set);
    const double rounding_steps = 1.1 * n_channels;
    shift = 0;
    while (range * steps_per_unit + rounding_steps > std::ldexp(kRoom + 100, shift)) ++shift;
    // A float32 sum of n terms errs by under n 2^-24 times the sum of their magnitudes.
    const double error = (n_channels + 4) * 0x1p-23 * magnitude + 1e-37;
    zero = float(least + error);
    const double steps = rounding_steps + 2 * error * steps_per_unit;
    slack = uint16_t(std::min(std::ldexp(steps, -shift) + n_sets + 1, 65535.0));
    usable = magnitude < 1e30 && n_sets <= kMostSets;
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
    for (size_t at = start; at < start + size; at += kLanes<Floats>) {
      store(table + at, scale.steps_above(floats.least[channel], load<Floats>(floats.values + at)));
    }
    if (top_planes.empty()) return;
    add_running_maxima<Shorts>(table + start, size, layout.plane_size, top_planes[channel]);
  });
  return table;
}

// Finds the peaks of one tile by scores, and hands the few contenders to an ExactTile.
class ScreenedTile {
 public:
  using Vector = Shorts;

  struct Source {
    ExactTile::Source exact;
    const Scale& scale;
    const uint16_t* table;
  };

  ScreenedTile(const Source& source, const Columns& columns)
      : source_(source), columns_(columns), exact_(source.exact, halves_of(columns)) {
    for (int column = 0; column < columns.count; ++column) raise_need(column);
  }

  Shorts need(int column) const { return need_[column]; }

  // Writes the bounds of sibling blocks: (blocks, columns).
  void bound(const BlockTerms& level, Run blocks, const Columns& columns, Shorts* bounds) const {
    int32_t indices[Blocks::kMostAtTop];
    std::iota(indices, indices + blocks.size(), blocks.first);
    with_constant<kTileColumns>(columns.count, [&](auto k) {
      score<k()>(std::get<PlainBlocks>(level), indices, blocks.size(), columns.start, bounds);
    });
  }

  void visit(const int32_t* nodes, size_t count, const Columns& columns) {
    if (auto* narrow = std::get_if<PlainNodes<uint16_t>>(&source_.exact.nodes)) {
      visit(*narrow, nodes, count, columns);
    } else {
      visit(std::get<PlainNodes<int32_t>>(source_.exact.nodes), nodes, count, columns);
    }
  }

  void finish() {
    settle();
    exact_.finish();
  }

 private:
  static constexpr size_t kBatchNodes = 32;  // neighbours that read a set while it is in the cache
  static constexpr size_t kMostContenders = 4096;

  struct Contender {
    uint16_t score[kLanes<Shorts>];
    int32_t node, column;
  };

  static Columns halves_of(const Columns& columns) {
    Columns halves;
    for (int k = 0; k < 2 * columns.count; ++k) {
      halves.add(k, columns.start[k / 2] + k % 2 * kLanes<Floats>);
    }
    return halves;
  }

  template <class Terms>
  void visit(const Terms& terms, const int32_t* nodes, size_t count, const Columns& columns) {
    Shorts scores[kBatchNodes * kTileColumns];
    for (size_t first = 0; first < count; first += kBatchNodes) {
      const size_t size = std::min(kBatchNodes, count - first);
      // A block's nodes are scattered through the delays, so the processor cannot foresee them.
      for (size_t n = first + size; n < std::min(first + 2 * size, count); ++n) {
        __builtin_prefetch(terms.places(nodes[n]), 0, 2);
        __builtin_prefetch(terms.places(nodes[n]) + source_.scale.set_size - 1, 0, 2);
      }
      with_constant<kTileColumns>(columns.count, [&](auto k) {
        score<k()>(terms, nodes + first, size, columns.start, scores);
      });
      for (int k = 0; k < columns.count; ++k) {
        enter(nodes + first, size, columns.index[k], scores + k, columns.count);
      }
    }
  }

  // The inner loop: writes the scores (rows, columns) of some neighbouring rows. The sums of R rows
  // at K columns stay in registers over a set of channels, so that a sparse search, with one or two
  // columns open, spends no more on looping than a full one.
  template <int K, class Terms>
  __attribute__((noinline)) void score(const Terms& terms, const int32_t* rows, size_t count,
                                       const uint16_t* starts, Shorts* scores) const {
    constexpr size_t R = kVectorRegisters / (K <= 2 ? 4 : K <= 4 ? 8 : 16);
    const size_t n_channels = source_.exact.migration.n_channels, set_size = source_.scale.set_size;
    const int shift = source_.scale.shift;
    const uint16_t* at[K];
    for (int k = 0; k < K; ++k) at[k] = source_.table + starts[k];
    for (size_t set = 0; set < n_channels; set += set_size) {
      const size_t set_end = std::min(set + set_size, n_channels);
      for (size_t first = 0; first < count; first += R) {
        decltype(terms.places(0)) places[R];
        Shorts sum[R][K];
        GPULOC_UNROLL
        for (size_t r = 0; r < R; ++r) {
          places[r] = terms.places(rows[std::min(first + r, count - 1)]);
          GPULOC_UNROLL
          for (int k = 0; k < K; ++k) sum[r][k] = splat<Shorts>((1 << shift) - 1);
        }
        for (size_t channel = set; channel < set_end; ++channel) {
          const ptrdiff_t origin = terms.origin(channel);
          GPULOC_UNROLL
          for (size_t r = 0; r < R; ++r) {
            const ptrdiff_t place = places[r][channel];
            GPULOC_UNROLL
            for (int k = 0; k < K; ++k) sum[r][k] += load<Shorts>(at[k] + origin + place);
          }
        }
        GPULOC_UNROLL
        for (size_t r = 0; r < R; ++r) {
          if (first + r == count) break;
          Shorts* to = scores + (first + r) * K;
          GPULOC_UNROLL
          for (int k = 0; k < K; ++k) to[k] = (set ? to[k] : Shorts{}) + (sum[r][k] >> shift);
        }
      }
    }
  }

  // Lists the nodes that reach what a column needs. Most will be overtaken before the search ends,
  // so their float32 sums are put off.
  void enter(const int32_t* nodes, size_t count, int column, const Shorts* scores, size_t stride) {
    Shorts highest{};
    for (size_t n = 0; n < count; ++n) highest = larger(highest, scores[n * stride]);
    if (!any_reaches(highest, need_[column])) return;
    if (n_contenders_ + count > kMostContenders) settle();
    const Shorts slack = splat<Shorts>(source_.scale.slack);
    const Shorts need = need_[column] = larger(need_[column], larger(highest, slack) - slack);
    for (size_t n = 0; n < count; ++n) {
      Contender& contender = contenders_[n_contenders_];
      store(contender.score, scores[n * stride]);
      contender.node = nodes[n];
      contender.column = column;
      n_contenders_ += any_reaches(scores[n * stride], need);  // with no branch
    }
  }

  void settle() {
    for (; n_contenders_ > 0; --n_contenders_) {
      const Contender& contender = contenders_[n_contenders_ - 1];
      const int column = contender.column;
      if (!any_reaches(load<Shorts>(contender.score), need_[column])) continue;
      Columns halves;
      for (int half = 0; half < 2; ++half) {
        halves.add(2 * column + half, columns_.start[column] + half * kLanes<Floats>);
      }
      exact_.visit(&contender.node, 1, halves);
      raise_need(column);
    }
  }

  void raise_need(int column) {
    const HalfShorts halves[] = {source_.scale.score_of(exact_.need(2 * column)),
                                 source_.scale.score_of(exact_.need(2 * column + 1))};
    need_[column] = larger(need_[column], load<Shorts>(halves));
  }

  Source source_;
  Columns columns_;
  ExactTile exact_;
  Shorts need_[kTileColumns] = {};
  std::unique_ptr<Contender[]> contenders_ = uninitialised<Contender>(kMostContenders);
  size_t n_contenders_ = 0;
};

}  // namespace gpuloc
