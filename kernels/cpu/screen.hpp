// The search of a sum by its scores in 16 bits.
//
// A block's bound is kept in parts, each over some of the channels. A block or node inside it
// starts from that bound and replaces one part after another with its own, which is no higher. So
// it has a bound at every stage, and is dropped as soon as that falls short.
#pragma once

#include <numeric>

#include "blocks.hpp"
#include "exact.hpp"
#include "scale.hpp"

namespace gpuloc {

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
    n_parts_ = std::min(source.scale.bases.size(), kMostParts);
    for (int column = 0; column < columns.count; ++column) raise_need(column);
  }

  Shorts need(int column) const { return need_[column]; }

  size_t n_parts() const { return n_parts_; }

  // Writes the bounds of sibling blocks (blocks, columns), and then each part of them likewise.
  void bound(const BlockTerms& level, Run blocks, const Columns& columns, Ceiling<Shorts> above,
             Shorts* bounds) const {
    int32_t indices[Blocks::kMostAtTop];
    std::iota(indices, indices + blocks.size(), blocks.first);
    auto of_level = [&](auto& terms) {
      if constexpr (!kIsPacked<decltype(terms)>) {
        score_parts(terms, indices, blocks.size(), columns, above, bounds);
      }
    };
    std::visit(of_level, level);
  }

  void visit(const int32_t* nodes, size_t count, const Columns& columns,
             Ceiling<Shorts> above = {}) {
    auto of_nodes = [&](auto& terms) {
      if constexpr (!kIsPacked<decltype(terms)>) visit(terms, nodes, count, columns, above);
    };
    std::visit(of_nodes, source_.exact.nodes);
  }

  void finish() {
    settle();
    exact_.finish();
  }

 private:
  static constexpr size_t kBatchNodes = 32;  // neighbours that read a set while it is in the cache
  static constexpr size_t kMostContenders = 4096, kMostParts = 16;

  template <class Terms>
  static constexpr bool kIsPacked = std::is_same_v<Terms, const Packed<NodeTerm>&> ||
                                    std::is_same_v<Terms, const Packed<BlockTerm>&>;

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

  // With a bound above them, the nodes are those of one smallest block.
  template <class Terms>
  void visit(const Terms& terms, const int32_t* nodes, size_t count, const Columns& columns,
             Ceiling<Shorts> above) {
    Shorts scores[std::max(kBatchNodes, (1 + kMostParts) * Blocks::kMostChildren) * kTileColumns];
    for (size_t first = 0; first < count; first += kBatchNodes) {
      const size_t size = std::min(kBatchNodes, count - first);
      // A block's nodes are scattered through the delays, so the processor cannot foresee them.
      for (size_t n = first + size; n < std::min(first + 2 * size, count); ++n) {
        __builtin_prefetch(terms.places(nodes[n]), 0, 2);
        __builtin_prefetch(terms.places(nodes[n]) + source_.scale.set_size - 1, 0, 2);
      }
      if (above.whole && n_parts_ > 1) {
        score_parts(terms, nodes + first, size, columns, above, scores);
      } else {
        const Run sets{0, source_.scale.bases.size()};
        score(terms, nodes + first, size, columns.start, columns.count, sets, scores);
      }
      for (int k = 0; k < columns.count; ++k) {
        enter(nodes + first, size, columns.index[k], scores + k, columns.count);
      }
    }
  }

  // Writes scores (rows, columns) and their parts. One that cannot reach what its column needs
  // may be left unfinished, as a bound that shows so.
  template <class Terms>
  void score_parts(const Terms& terms, const int32_t* rows, size_t count, const Columns& columns,
                   Ceiling<Shorts> above, Shorts* scores) const {
    const size_t width = columns.count, size = count * width;
    const Run sets{0, source_.scale.bases.size()};
    for (size_t k = 0; k < width; ++k) {
      const Shorts start = above.whole ? above.whole[columns.above[k]] : Shorts{};
      for (size_t at = k; at < size; at += width) scores[at] = start;
    }
    uint8_t open[kTileColumns][Blocks::kMostChildren], n_open[kTileColumns];
    size_t all_open = size;
    for (size_t part = 0; part < n_parts_ && all_open; ++part) {
      Shorts* own = scores + (1 + part) * size;
      const size_t next_channel = sets.part(part, n_parts_).last * source_.scale.set_size;
      for (size_t row = 0; row < count && part + 1 < n_parts_; ++row) {
        __builtin_prefetch(terms.places(rows[row]) + next_channel + 16);
      }
      const bool is_dense = 2 * all_open > size;  // then the closed ones are not worth skipping
      if (is_dense) score(terms, rows, count, columns.start, width, sets.part(part, n_parts_), own);
      if (!above.whole) {
        for (size_t at = 0; at < size; ++at) scores[at] += own[at];
        continue;
      }
      all_open = 0;
      for (size_t k = 0; k < width; ++k) {
        const size_t n_before = is_dense ? count : n_open[k];
        if (!n_before) continue;
        Shorts found[Blocks::kMostChildren];
        if (!is_dense) {
          int32_t chosen[Blocks::kMostChildren];
          for (size_t i = 0; i < n_before; ++i) chosen[i] = rows[open[k][i]];
          score(terms, chosen, n_before, columns.start + k, 1, sets.part(part, n_parts_), found);
        }
        const Shorts replaced = above.whole[(1 + part) * above.stride + columns.above[k]];
        const Shorts need = need_[columns.index[k]];
        size_t n_after = 0;
        for (size_t i = 0; i < n_before; ++i) {
          const size_t row = is_dense ? i : open[k][i], at = row * width + k;
          own[at] = smaller(is_dense ? own[at] : found[i], replaced);
          scores[at] -= replaced - own[at];
          open[k][n_after] = row;
          n_after += any_reaches(scores[at], need);  // with no branch
        }
        all_open += n_open[k] = n_after;
      }
    }
  }

  // Writes the scores (rows, columns) of some neighbouring rows over some sets of channels.
  template <class Terms>
  void score(const Terms& terms, const int32_t* rows, size_t count, const uint16_t* starts,
             int n_columns, Run sets, Shorts* scores) const {
    if (n_columns == 1 && count <= 4) {
      if (count <= 2) return score<2, 1>(terms, rows, count, starts, sets, scores);
      return score<4, 1>(terms, rows, count, starts, sets, scores);
    }
    with_constant<kTileColumns>(n_columns, [&](auto k) {
      constexpr size_t R = kVectorRegisters / (k() <= 2 ? 4 : k() <= 4 ? 8 : 16);
      score<R, k()>(terms, rows, count, starts, sets, scores);
    });
  }

  // The inner loop. The sums of R rows at K columns stay in registers over a set of channels, so
  // that a sparse search, with one or two columns open, spends no more on looping than a full one.
  template <size_t R, int K, class Terms>
  __attribute__((noinline)) void score(const Terms& terms, const int32_t* rows, size_t count,
                                       const uint16_t* starts, Run sets, Shorts* scores) const {
    const size_t n_channels = source_.exact.migration.n_channels, set_size = source_.scale.set_size;
    const int shift = source_.scale.shift;
    const uint16_t* at[K];
    for (int k = 0; k < K; ++k) at[k] = source_.table + starts[k];
    for (size_t set = sets.first; set < sets.last; ++set) {
      const size_t set_end = std::min((set + 1) * set_size, n_channels);
      const Shorts base = splat<Shorts>(source_.scale.bases[set]);
      for (size_t first = 0; first < count; first += R) {
        decltype(terms.places(0)) places[R];
        Shorts sum[R][K];
        GPULOC_UNROLL
        for (size_t r = 0; r < R; ++r) {
          places[r] = terms.places(rows[std::min(first + r, count - 1)]);
          GPULOC_UNROLL
          for (int k = 0; k < K; ++k) sum[r][k] = base;
        }
        for (size_t channel = set * set_size; channel < set_end; ++channel) {
          const ptrdiff_t origin = terms.origin(channel);
          GPULOC_UNROLL
          for (size_t r = 0; r < R; ++r) {
            const ptrdiff_t place = places[r][channel];
            GPULOC_UNROLL
            for (int k = 0; k < K; ++k) {
              sum[r][k] += terms.score(places[r], channel, load<Shorts>(at[k] + origin + place));
            }
          }
        }
        GPULOC_UNROLL
        for (size_t r = 0; r < R; ++r) {
          if (first + r == count) break;
          Shorts* to = scores + (first + r) * K;
          GPULOC_UNROLL
          for (int k = 0; k < K; ++k) {
            to[k] = (set > sets.first ? to[k] : Shorts{}) + (sum[r][k] >> shift);
          }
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
  size_t n_parts_;
  Shorts need_[kTileColumns] = {};
  std::unique_ptr<Contender[]> contenders_ = uninitialised<Contender>(kMostContenders);
  size_t n_contenders_ = 0;
};

}  // namespace gpuloc
