// The image in float32, with NumPy's operations in NumPy's order.
#pragma once

#include "terms.hpp"

namespace gpuloc {

// A column is one vector of consecutive samples, and a tile is the columns that one task searches.
constexpr int kTileColumns = 8;

// Some of a tile's columns: the place of each in the tile, and its first sample in the chunk.
struct Columns {
  int count = 0;
  uint8_t index[2 * kTileColumns] = {};
  uint16_t start[2 * kTileColumns] = {};
  uint8_t above[2 * kTileColumns] = {};  // its place among the columns that it was chosen from

  void add(int column, size_t sample, int place_above = 0) {
    above[count] = place_above;
    index[count] = column;
    start[count++] = sample;
  }
};

// The bound of the block that a search is inside, at the columns `Columns::above`. The parts of
// the bound, if its tile keeps any, follow it at a stride.
template <class Vector>
struct Ceiling {
  const Vector* whole = nullptr;
  size_t stride = 0;
};

// Evaluates a row, for a node or a block, at K columns, which stay in registers throughout.
template <int K, bool kSemblance, class Row>
void evaluate(const Migration& migration, const FloatTable& table, const Row& row,
              const uint16_t* starts, Floats* image) {
  const float* at[K];
  Floats product[K], squares[K] = {};
  for (int k = 0; k < K; ++k) {
    at[k] = table.values + starts[k];
    product[k] = splat<Floats>(1);
  }
  size_t i = 0;
  for (size_t group = 0; group < migration.group_ends.size(); ++group) {
    Floats sum[K] = {};
    for (const size_t end = row.ends[group]; i < end; ++i) {
      const size_t offset = row.offset(i);
      for (int k = 0; k < K; ++k) {
        Floats term = row.term(i, load<Floats>(at[k] + offset));
        sum[k] += term;
        if constexpr (kSemblance && Row::kBound) {
          term = row.least_magnitude(i, load<Floats>(at[k] + offset + table.to_magnitudes));
        }
        if constexpr (kSemblance) squares[k] += term * term;
      }
    }
    for (int k = 0; k < K; ++k) {
      if constexpr (kSemblance) {
        product[k] = semblance(sum[k], squares[k]);
      } else {
        product[k] =
            migration.condition == Condition::sum ? sum[k] : product[k] * positive_part(sum[k]);
      }
    }
  }
  for (int k = 0; k < K; ++k) image[k] = product[k];
}

template <class Row>
__attribute__((noinline)) void evaluate(const Migration& migration, const FloatTable& table,
                                        const Row& row, const Columns& columns, Floats* image) {
  constexpr int kAtOnce = 4;
  for (int done = 0; done < columns.count; done += kAtOnce) {
    with_constant<kAtOnce>(columns.count - done, [&](auto k) {
      if (migration.condition == Condition::semblance) {
        evaluate<k(), true>(migration, table, row, columns.start + done, image + done);
      } else {
        evaluate<k(), false>(migration, table, row, columns.start + done, image + done);
      }
    });
  }
}

// The best so far at each sample of a chunk, which all tasks start from and add to.
class Standings {
 public:
  // A floor stands as the next float above it, held by a node that loses every tie.
  Standings(const float* floor, size_t n_samples)
      : value_(n_samples + kLanes<Shorts>, kInfinity), node_(value_.size(), -1) {
    for (size_t t = 0; t < n_samples; ++t) {
      value_[t] = std::nextafter(floor[t], kInfinity);
      node_[t] = floor[t] < kInfinity ? kNobody : -1;
    }
  }

  Peaks read(size_t start) {
    std::lock_guard lock(mutex_);
    return at(start);
  }

  void merge(size_t start, const Peaks& found) {
    std::lock_guard lock(mutex_);
    Peaks peaks = at(start);
    peaks.offer(found.value, found.node);
    store(&value_[start], peaks.value);
    store(&node_[start], peaks.node);
  }

  // Writes the samples that some node has won.
  void write(float* value, int32_t* node) const {
    for (size_t t = 0; t < node_.size(); ++t) {
      if (node_[t] < 0 || node_[t] == kNobody) continue;
      value[t] = value_[t];
      node[t] = node_[t];
    }
  }

 private:
  static constexpr int32_t kNobody = INT32_MAX;

  Peaks at(size_t start) const { return {load<Floats>(&value_[start]), load<Ints>(&node_[start])}; }

  std::vector<float> value_;
  std::vector<int32_t> node_;
  std::mutex mutex_;
};

// Finds the peaks of one tile in float32. It serves every condition, with or without weights.
class ExactTile {
 public:
  using Vector = Floats;

  struct Source {
    const Migration& migration;
    const NodeTerms& nodes;
    const FloatTable& table;
    Standings& standings;
  };

  ExactTile(const Source& source, const Columns& columns) : source_(source), columns_(columns) {
    for (int k = 0; k < columns.count; ++k) peaks_[k] = source.standings.read(columns.start[k]);
  }

  // What a node must reach, in some lane of a column, to matter.
  Floats need(int column) const { return peaks_[column].value; }

  size_t n_parts() const { return 0; }

  // Writes the bounds of sibling blocks: (blocks, columns).
  void bound(const BlockTerms& level, Run blocks, const Columns& columns, Ceiling<Floats>,
             Floats* bounds) const {
    for (size_t block = blocks.first; block < blocks.last; ++block, bounds += columns.count) {
      auto of_block = [&](auto& terms) {
        evaluate(source_.migration, source_.table, terms.of(block), columns, bounds);
      };
      std::visit(of_block, level);
      // Overflow can leave a NaN, which rules nothing out.
      for (int k = 0; k < columns.count; ++k)
        bounds[k] = smaller(splat<Floats>(kInfinity), bounds[k]);
    }
  }

  void visit(const int32_t* nodes, size_t count, const Columns& columns, Ceiling<Floats> = {}) {
    std::visit(
        [&](auto& terms) {
          Floats image[2 * kTileColumns];
          for (const int32_t* node = nodes; node < nodes + count; ++node) {
            evaluate(source_.migration, source_.table, terms.of(*node), columns, image);
            for (int k = 0; k < columns.count; ++k) {
              Peaks& peaks = peaks_[columns.index[k]];
              if (any_reaches(image[k], peaks.value)) peaks.offer(image[k], splat<Ints>(*node));
            }
          }
        },
        source_.nodes);
  }

  void finish() {
    for (int k = 0; k < columns_.count; ++k) source_.standings.merge(columns_.start[k], peaks_[k]);
  }

 private:
  Source source_;
  Columns columns_;
  Peaks peaks_[2 * kTileColumns];
};

}  // namespace gpuloc
