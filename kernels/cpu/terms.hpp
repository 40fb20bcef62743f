// The terms of a node's sum, or of a block's bound, as offsets into the table.
//
// Each kind gives `of(index)`, a row in which the terms of a group end at `ends[group]`. A block's
// term is at least that of any node in it. Rounding keeps order, so the same float32 operations on
// a block's terms bound its nodes' images with no allowance for error.
#pragma once

#include <vector>

#include "table.hpp"

namespace gpuloc {

// The screen reads rows that have a term for every channel, through `origin(channel)`, which they
// all share, `places(index)` and `score(index, channel, steps)`.

// Weights in 16 bits: each as a share of its channel's heaviest.
struct ShortWeights {
  static constexpr float kWhole = 32767;
  std::vector<float> heaviest;

  void round(const float* __restrict weights, int16_t* __restrict shares) const {
    for (size_t c = 0; c < heaviest.size(); ++c) {
      shares[c] = int16_t(weights[c] / heaviest[c] * kWhole + 0.5f);
    }
  }

  static SignedShorts times(int16_t share, Shorts steps) {
    return multiply_high(SignedShorts(steps), splat<SignedShorts>(share));
  }
};

// Nodes without weights: the caller's delays, which are not copied.
template <class Delay>
struct PlainNodes {
  Matrix<Delay> delays;
  const ptrdiff_t* zero_delay;
  const size_t* group_ends;

  struct Row {
    static constexpr bool kBound = false;
    const Delay* delays;
    const ptrdiff_t* zero_delay;
    const size_t* ends;

    size_t offset(size_t i) const { return zero_delay[i] + delays[i]; }
    Floats term(size_t, Floats feature) const { return feature; }
  };

  Row of(size_t node) const { return {delays[node], zero_delay, group_ends}; }

  ptrdiff_t origin(size_t channel) const { return zero_delay[channel]; }
  const Delay* places(size_t node) const { return delays[node]; }
  static Shorts score(const Delay*, size_t, Shorts steps) { return steps; }
};

// Nodes with few weights of zero: the caller's delays and weights, which are not copied either.
template <class Delay>
struct WeightedNodes {
  PlainNodes<Delay> plain;
  Matrix<float> weights;
  std::unique_ptr<int16_t[]> shares;  // (nodes, channels), for sums alone

  struct Row : PlainNodes<Delay>::Row {
    const float* weights;

    Floats term(size_t i, Floats feature) const { return weights[i] * feature; }
  };

  Row of(size_t node) const { return {plain.of(node), weights[node]}; }

  ptrdiff_t origin(size_t channel) const { return plain.origin(channel); }
  const Delay* places(size_t node) const { return plain.places(node); }
  Shorts score(const Delay* row, size_t channel, Shorts steps) const {
    return Shorts(ShortWeights::times(shares[row - places(0) + channel], steps));
  }
};

struct PlainBlocks {
  std::vector<size_t> group_ends;
  std::unique_ptr<uint32_t[]> offsets;  // (blocks, channels)

  struct Row {
    static constexpr bool kBound = true;
    const uint32_t* offsets;
    const size_t* ends;

    size_t offset(size_t i) const { return offsets[i]; }
    Floats term(size_t, Floats greatest) const { return greatest; }
    Floats least_magnitude(size_t, Floats least) const { return least; }
  };

  Row of(size_t block) const { return {places(block), group_ends.data()}; }

  ptrdiff_t origin(size_t) const { return 0; }
  const uint32_t* places(size_t block) const { return &offsets[block * group_ends.back()]; }
  static Shorts score(const uint32_t*, size_t, Shorts steps) { return steps; }
};

// Blocks of a weighted sum, for the screen alone.
struct WeightedBlocks : PlainBlocks {
  std::unique_ptr<int16_t[]> lightest, heaviest;  // shares (blocks, channels)

  Shorts score(const uint32_t* row, size_t channel, Shorts steps) const {
    const size_t at = row - places(0) + channel;
    return Shorts(
        larger(ShortWeights::times(lightest[at], steps), ShortWeights::times(heaviest[at], steps)));
  }
};

struct NodeTerm {
  uint32_t offset;
  float weight;

  Floats of(Floats feature) const { return weight * feature; }
};

struct BlockTerm {
  uint32_t offset;
  float least_weight, greatest_weight;

  Floats of(Floats greatest) const {
    return larger(least_weight * greatest, greatest_weight * greatest);
  }
};

// Nodes or blocks with any weights. Terms of weight zero are left out, and so cost nothing.
template <class Term>
class Packed {
 public:
  struct Row {
    static constexpr bool kBound = std::is_same_v<Term, BlockTerm>;
    const Term* terms;
    const uint32_t* ends;

    size_t offset(size_t i) const { return terms[i].offset; }
    Floats term(size_t i, Floats feature) const { return terms[i].of(feature); }
    Floats least_magnitude(size_t i, Floats least) const { return terms[i].least_weight * least; }
  };

  Packed(size_t n_rows, size_t most_terms, std::vector<size_t> group_ends)
      : group_ends_(std::move(group_ends)),
        most_terms_(most_terms),
        terms_(uninitialised<Term>(n_rows * most_terms)),
        ends_(uninitialised<uint32_t>(n_rows * group_ends_.size())) {}

  Row of(size_t row) const {
    return {terms_.get() + row * most_terms_, &ends_[row * group_ends_.size()]};
  }

  // Fills a row with `term_of(channel)` for the channels that have a weight.
  template <class TermOf>
  void fill(size_t row, const float* weights, TermOf&& term_of) {
    Term* terms = terms_.get() + row * most_terms_;
    uint32_t *ends = &ends_[row * group_ends_.size()], count = 0;
    size_t channel = 0;
    for (const size_t end : group_ends_) {
      for (; channel < end; ++channel) {
        if (weights[channel] > 0) terms[count++] = term_of(channel);
      }
      *ends++ = count;
    }
  }

 private:
  std::vector<size_t> group_ends_;
  size_t most_terms_;
  std::unique_ptr<Term[]> terms_;
  std::unique_ptr<uint32_t[]> ends_;
};

using NodeTerms = std::variant<PlainNodes<uint16_t>, PlainNodes<int32_t>, WeightedNodes<uint16_t>,
                               WeightedNodes<int32_t>, Packed<NodeTerm>>;
using BlockTerms = std::variant<PlainBlocks, WeightedBlocks, Packed<BlockTerm>>;

// How a migration's weights lie, and so which form its terms take.
struct WeightSurvey {
  size_t most_terms = 0;  // of any node
  bool packed = false;
  ShortWeights shorts;  // empty unless the weights are screened

  explicit WeightSurvey(const Migration& migration) {
    if (!migration.weighted()) return;
    const size_t n = migration.n_channels;
    std::vector<float> heaviest(n, std::numeric_limits<float>::min());
    for (size_t node = 0; node < migration.n_nodes; ++node) {
      const float* weights = migration.weights[node];
      int count = 0;
      for (size_t c = 0; c < n; ++c) {
        count += weights[c] > 0;
        heaviest[c] = larger(heaviest[c], weights[c]);
      }
      most_terms = std::max<size_t>(most_terms, count);
    }
    // The screen takes all the channels, but each in a third of the time.
    const bool is_sum = migration.condition == Condition::sum;
    packed = is_sum ? 3 * most_terms < n : most_terms < n;
    if (is_sum && !packed) shorts.heaviest = std::move(heaviest);
  }

  bool screened() const { return !shorts.heaviest.empty(); }
};

template <class Delay>
NodeTerms node_terms(const Migration& migration, Matrix<Delay> delays, const Layout& layout,
                     const WeightSurvey& survey, int threads) {
  const PlainNodes<Delay> plain{delays, layout.zero_delay.data(), migration.group_ends.data()};
  if (!migration.weighted()) return plain;
  const Matrix<float> weights = migration.weights;
  if (!survey.packed) {
    WeightedNodes<Delay> nodes{plain, weights, {}};
    if (!survey.screened()) return nodes;
    nodes.shares = uninitialised<int16_t>(weights.n_rows * weights.n_columns);
    for (size_t node = 0; node < migration.n_nodes; ++node) {
      survey.shorts.round(weights[node], &nodes.shares[node * weights.n_columns]);
    }
    return nodes;
  }
  Packed<NodeTerm> packed(migration.n_nodes, survey.most_terms, migration.group_ends);
  parallel_runs(migration.n_nodes, threads_for(weights.n_rows * weights.n_columns, threads),
                [&](Run nodes) {
                  for (size_t node = nodes.first; node < nodes.last; ++node) {
                    packed.fill(node, weights[node], [&, row = plain.of(node)](size_t channel) {
                      return NodeTerm{uint32_t(row.offset(channel)), weights[node][channel]};
                    });
                  }
                });
  return packed;
}

}  // namespace gpuloc
