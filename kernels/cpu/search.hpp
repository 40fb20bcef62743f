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

  // Searches one of some equal parts of the top blocks; part 0 has the most promising. All parts
  // must rank the blocks alike, so here the ranking leaves out the best so far.
  void run(size_t part, size_t n_parts, const Columns& columns) {
    const int top = bounds_.blocks.top();
    const Run blocks = bounds_.blocks.at_top();
    // It starts with enough to try a few dozen blocks in a large grid, and fewer in a small one.
    earn(bounds_.blocks.count_at(0) * columns.count / n_parts / kBlocksPerCredit);
    static thread_local Scratch scratch;
    Vector* ceilings =
        scratch.reserve<Vector>(room_for(blocks.size() + top * Blocks::kMostChildren, columns));
    tile_.bound(bounds_.levels[top], blocks, columns, {}, ceilings);
    Ranking ranking;
    for (size_t block = 0; block < blocks.size(); ++block) {
      ranking.add(block, highest(&ceilings[block * columns.count], columns));
    }
    enter_in_order(top, blocks, ranking, Run{0, ranking.count}.part(part, n_parts), columns,
                   ceilings);
  }

 private:
  using Vector = typename Tile::Vector;

  // Siblings, the most promising first, so that the best so far rises early.
  struct Ranking {
    size_t count = 0;
    uint32_t sibling[Blocks::kMostAtTop];
    Lane<Vector> promise[Blocks::kMostAtTop];

    void add(size_t new_sibling, Vector ceiling) {
      const Lane<Vector> new_promise = largest_lane(ceiling);
      size_t place = count++;
      for (; place > 0 && promise[place - 1] < new_promise; --place) {
        sibling[place] = sibling[place - 1];
        promise[place] = promise[place - 1];
      }
      sibling[place] = new_sibling;
      promise[place] = new_promise;
    }
  };

  static constexpr bool kScores = std::is_same_v<Vector, Shorts>;
  static constexpr Lane<Vector> kNoPromise = kScores ? 0 : -kInfinity;
  static constexpr Lane<Vector> kSomePromise = kScores ? 1 : std::numeric_limits<float>::lowest();

  // An account, in sums of one node at one column, holds what the bounds of the smallest blocks
  // have saved lately. While it is overdrawn, blocks up to kBlindLevel are searched with no more
  // bounds, and it creeps back up so that they are tried again now and then.
  static constexpr long kNodesSaved = 8, kBoundCost = 2, kCreditLimit = 1024;
  static constexpr long kNodesPerCredit = 192, kBlocksPerCredit = 32;
  static constexpr int kBlindLevel = 2;

  size_t room_for(size_t n_blocks, const Columns& columns) const {
    return (1 + tile_.n_parts()) * n_blocks * columns.count;
  }

  void earn(long amount) { credit_ = std::min(credit_ + amount, kCreditLimit); }

  // The siblings' bounds go at the start of `ceilings`, and those of the levels below after them.
  void search(int level, Run blocks, const Columns& columns, Ceiling<Vector> above,
              Vector* ceilings) {
    tile_.bound(bounds_.levels[level], blocks, columns, above, ceilings);
    if (level == 0) earn(blocks.size() * columns.count * (kNodesSaved - kBoundCost));
    Ranking ranking;
    for (size_t sibling = 0; sibling < blocks.size(); ++sibling) {
      const Vector promise = highest_needed(ceilings + sibling * columns.count, columns);
      if (any_reaches(promise, splat<Vector>(kSomePromise))) ranking.add(sibling, promise);
    }
    enter_in_order(level, blocks, ranking, {0, ranking.count}, columns, ceilings);
  }

  void enter_in_order(int level, Run blocks, const Ranking& ranking, Run places,
                      const Columns& columns, Vector* ceilings) {
    for (size_t place = places.first; place < places.last; ++place) {
      const size_t sibling = ranking.sibling[place];
      const Ceiling<Vector> own{ceilings + sibling * columns.count, blocks.size() * columns.count};
      const Columns open = still_open(own.whole, columns);
      if (open.count == 0) continue;
      enter(level, blocks.first + sibling, open, own, ceilings + room_for(blocks.size(), columns));
    }
  }

  void enter(int level, size_t block, const Columns& columns, Ceiling<Vector> own,
             Vector* ceilings) {
    if (level > kBlindLevel || (level > 0 && credit_ >= 0)) {
      return search(level - 1, bounds_.blocks.children(level, block), columns, own, ceilings);
    }
    const Run inside = bounds_.blocks.inside(level, block);
    earn(level == 0 ? -kNodesSaved * columns.count
                    : long(divide_up(inside.size() * columns.count, kNodesPerCredit)));
    tile_.visit(bounds_.blocks.nodes() + inside.first, inside.size(), columns,
                level == 0 ? own : Ceiling<Vector>{});
  }

  // In each lane, the highest of a block's bounds.
  static Vector highest(const Vector* ceilings, const Columns& columns) {
    Vector promise = ceilings[0];
    for (int k = 1; k < columns.count; ++k) promise = larger(promise, ceilings[k]);
    return promise;
  }

  // The same, of those that reach what their columns need.
  Vector highest_needed(const Vector* ceilings, const Columns& columns) const {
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
      open.add(columns.index[k], columns.start[k], k);
      open.count -= !any_reaches(ceilings[k], tile_.need(columns.index[k]));  // with no branch
    }
    return open;
  }

  Tile& tile_;
  const Bounds& bounds_;
  long credit_ = 0;
};

}  // namespace gpuloc
