// The terms of a node's sum, or of a block's bound, as offsets into the table.
//
// Each kind gives `of(index)`, a row whose terms run from `first` to `ends[group]`. A block's term
// is at least that of any node in it. Rounding keeps order, so the same float32 operations on a
// block's terms bound its nodes' images with no allowance for error.
#pragma once

#include <vector>

#include "table.hpp"

namespace gpuloc {

// Nodes without weights: the caller's delays, which are not copied.
template <class Delay>
struct PlainNodes {
  Matrix<Delay> delays;
  const ptrdiff_t* zero_delay;
  const size_t* group_ends;

  struct Row {
    static constexpr bool kBound = false;
    static constexpr size_t first = 0;
    const Delay* delays;
    const ptrdiff_t* zero_delay;
    const size_t* ends;

    size_t offset(size_t i) const { return zero_delay[i] + delays[i]; }
    Floats term(size_t, Floats feature) const { return feature; }
  };

  Row of(size_t node) const { return {delays[node], zero_delay, group_ends}; }

  // An offset in two parts, for a loop that shares the first between rows.
  ptrdiff_t origin(size_t channel) const { return zero_delay[channel]; }
  const Delay* places(size_t node) const { return delays[node]; }
};

struct PlainBlocks {
  std::vector<size_t> group_ends;
  std::unique_ptr<uint32_t[]> offsets;  // (blocks, channels)

  struct Row {
    static constexpr bool kBound = true;
    static constexpr size_t first = 0;
    const uint32_t* offsets;
    const size_t* ends;

    size_t offset(size_t i) const { return offsets[i]; }
    Floats term(size_t, Floats greatest) const { return greatest; }
    Floats least_magnitude(size_t, Floats least) const { return least; }
  };

  Row of(size_t block) const { return {places(block), group_ends.data()}; }

  ptrdiff_t origin(size_t) const { return 0; }
  const uint32_t* places(size_t block) const { return &offsets[block * group_ends.back()]; }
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

// Nodes or blocks with weights. Terms of weight zero are left out, and so cost nothing.
template <class Term>
struct Weighted {
  size_t n_groups;
  std::vector<Term> terms{};
  std::vector<size_t> ends{0};  // zero, then the end of each group of each row

  struct Row {
    static constexpr bool kBound = std::is_same_v<Term, BlockTerm>;
    size_t first;
    const Term* terms;
    const size_t* ends;

    size_t offset(size_t i) const { return terms[i].offset; }
    Floats term(size_t i, Floats feature) const { return terms[i].of(feature); }
    Floats least_magnitude(size_t i, Floats least) const { return terms[i].least_weight * least; }
  };

  Row of(size_t row) const {
    return {ends[row * n_groups], terms.data(), &ends[row * n_groups + 1]};
  }

  // Adds a row: `term_of(channel)` for the channels with a weight.
  template <class TermOf>
  void add(const std::vector<size_t>& group_ends, const float* weights, TermOf&& term_of) {
    size_t channel = 0;
    for (size_t end : group_ends) {
      for (; channel < end; ++channel) {
        if (weights[channel] > 0) terms.push_back(term_of(channel));
      }
      ends.push_back(terms.size());
    }
  }
};

using NodeTerms = std::variant<PlainNodes<uint16_t>, PlainNodes<int32_t>, Weighted<NodeTerm>>;
using BlockTerms = std::variant<PlainBlocks, Weighted<BlockTerm>>;

template <class Delay>
NodeTerms node_terms(const Migration& migration, Matrix<Delay> delays, const Layout& layout) {
  if (!migration.weighted()) {
    return PlainNodes<Delay>{delays, layout.zero_delay.data(), migration.group_ends.data()};
  }
  const Matrix<float> weights = migration.weights;
  Weighted<NodeTerm> nodes{migration.group_ends.size()};
  nodes.terms.reserve(
      std::count_if(weights[0], weights[weights.n_rows], [](float w) { return w > 0; }));
  for (size_t node = 0; node < migration.n_nodes; ++node) {
    nodes.add(migration.group_ends, weights[node], [&](size_t channel) {
      return NodeTerm{uint32_t(layout.zero_delay[channel] + delays[node][channel]),
                      weights[node][channel]};
    });
  }
  return nodes;
}

}  // namespace gpuloc
