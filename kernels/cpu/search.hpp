// The two ways through the nodes for one tile: all of them, or branch and bound over the blocks.
//
// A Tile (ExactTile or ScreenedTile) does the arithmetic and keeps the peaks.
#pragma once

#include <numeric>

#include "bounds.hpp"
#include "exact.hpp"

namespace gpuloc {

template <class Tile>
void search_all(Tile& tile, Run nodes, const Columns& columns) {
  std::array<int32_t, 256> batch;
  for (size_t first = nodes.first; first < nodes.last; first += batch.size()) {
    const size_t count = std::min(batch.size(), nodes.last - first);
    std::iota(batch.begin(), batch.begin() + count, first);
    tile.visit(batch.data(), count, columns);
  }
}

template <class Tile>
class PrunedSearch {
 public:
  PrunedSearch(Tile& tile, const Bounds& bounds) : tile_(tile), bounds_(bounds) {}

  void run(Run top_blocks, const Columns& columns) {
    const int top = bounds_.blocks.top();
    const auto room =
        uninitialised<Vector>((top_blocks.size() + top * Blocks::kMostChildren) * columns.count);
    search(top, top_blocks, columns, room.get());
  }

 private:
  using Vector = typename Tile::Vector;

  struct Ranked {
    Lane<Vector> promise;
    uint32_t sibling;
  };

  static constexpr bool kScores = std::is_same_v<Vector, Shorts>;
  static constexpr Lane<Vector> kNoPromise = kScores ? 0 : -kInfinity;
  static constexpr Lane<Vector> kSomePromise = kScores ? 1 : std::numeric_limits<float>::lowest();

  // The smallest blocks are the only ones whose bounds cost much. An account, in sums of one node
  // at one column, holds what they have saved lately. While it is overdrawn they are passed over,
  // and it creeps back up so that they are tried again now and then.
  static constexpr long kNodesSaved = 8, kBoundCost = 2, kCreditLimit = 8192;

  // Searches sibling blocks, the most promising first, so that the best so far rises early.
  // Their bounds go at the start of `ceilings`, and those of the levels below after them.
  void search(int level, Run blocks, const Columns& columns, Vector* ceilings) {
    Ranked ranked[Blocks::kMostAtTop];
    size_t n_ranked = 0;
    tile_.bound(bounds_.levels[level], blocks, columns, ceilings);
    for (size_t sibling = 0; sibling < blocks.size(); ++sibling) {
      const Vector promise = promise_of(ceilings + sibling * columns.count, columns);
      if (!any_reaches(promise, splat<Vector>(kSomePromise))) continue;
      size_t place = n_ranked++;
      const Lane<Vector> highest = largest_lane(promise);
      for (; place > 0 && ranked[place - 1].promise < highest; --place)
        ranked[place] = ranked[place - 1];
      ranked[place] = {highest, uint32_t(sibling)};
    }
    if (level == 0) earn(blocks.size() * columns.count * (kNodesSaved - kBoundCost));
    for (size_t place = 0; place < n_ranked; ++place) {
      const size_t sibling = ranked[place].sibling;
      const Columns open = still_open(ceilings + sibling * columns.count, columns);
      if (open.count)
        enter(level, blocks.first + sibling, open, ceilings + blocks.size() * columns.count);
    }
  }

  void earn(long amount) { credit_ = std::min(credit_ + amount, kCreditLimit); }

  void enter(int level, size_t block, const Columns& columns, Vector* ceilings) {
    if (level > 1 || (level == 1 && credit_ >= 0)) {
      return search(level - 1, bounds_.blocks.children(level, block), columns, ceilings);
    }
    earn(level == 0 ? -kNodesSaved * columns.count : columns.count);
    const Run inside = bounds_.blocks.inside(level, block);
    tile_.visit(bounds_.blocks.nodes() + inside.first, inside.size(), columns);
  }

  // In each lane, the highest of a block's bounds that reach what their columns need.
  Vector promise_of(const Vector* ceilings, const Columns& columns) const {
    const Vector none = splat<Vector>(kNoPromise);
    Vector promise = none;
    for (int k = 0; k < columns.count; ++k) {
      promise = larger(promise, ceilings[k] >= tile_.need(columns.index[k]) ? ceilings[k] : none);
    }
    return promise;
  }

  Columns still_open(const Vector* ceilings, const Columns& columns) const {
    Columns open;
    for (int k = 0; k < columns.count; ++k) {
      open.add(columns.index[k], columns.start[k]);
      open.count -= !any_reaches(ceilings[k], tile_.need(columns.index[k]));  // with no branch
    }
    return open;
  }

  Tile& tile_;
  const Bounds& bounds_;
  long credit_ = kCreditLimit;
};

}  // namespace gpuloc
