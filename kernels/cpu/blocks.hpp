// A grid's nodes in nested blocks, each made of up to eight of the level below.
#pragma once

#include <cmath>
#include <vector>

#include "migration.hpp"
#include "parallel.hpp"

namespace gpuloc {

class Blocks {
 public:
  static constexpr size_t kMostChildren = 8, kMostAtTop = 128;

  // `times` (nodes, station-phases), in any unit, shape blocks in which they vary little.
  template <class T>
  Blocks(Shape shape, Matrix<T> times) : shape_(shape) {
    const std::array<double, 3> steps = mean_steps(times);
    extents_.push_back({1, 1, 1});
    while (extents_.size() < 3 || count_of(extents_.back()) > kMostAtTop) {
      extents_.push_back(doubled(doubled(doubled(extents_.back(), steps), steps), steps));
    }
    first_child_.resize(extents_.size() - 1);
    nodes_.reserve(times.n_rows);
    add_inside({0, 0, 0}, shape, top());
    for (int level = top(); level >= 0; --level) first_child_[level].push_back(count(level - 1));
  }

  // Level 0 has the smallest blocks, and there are at least two levels.
  int top() const { return int(first_child_.size()) - 1; }
  size_t count_at(int level) const { return first_child_[level].size() - 1; }
  Run at_top() const { return {0, count_at(top())}; }

  // A block's children: blocks of the level below or, at level 0, places in `nodes()`.
  Run children(int level, size_t block) const {
    return {first_child_[level][block], first_child_[level][block + 1]};
  }

  // The places in `nodes()` of all the nodes in a block.
  Run inside(int level, size_t block) const {
    Run run{block, block + 1};
    for (; level >= 0; --level)
      run = {first_child_[level][run.first], first_child_[level][run.last]};
    return run;
  }

  const int32_t* nodes() const { return nodes_.data(); }

 private:
  // How much the times change from one node to the next along each axis, over a sample of nodes.
  template <class T>
  std::array<double, 3> mean_steps(Matrix<T> times) const {
    constexpr size_t kSamples = 64, kLargePrime = 2654435761;
    const Shape strides{shape_[1] * shape_[2], shape_[2], 1};
    std::array<double, 3> steps{};
    for (int axis = 0; axis < 3; ++axis) {
      for (size_t sample = 0; sample < kSamples && shape_[axis] > 1; ++sample) {
        size_t node = sample * kLargePrime % times.n_rows;
        if (node / strides[axis] % shape_[axis] == 0) node += strides[axis];
        for (size_t phase = 0; phase < times.n_columns; ++phase) {
          steps[axis] += std::abs(double(times[node][phase]) - times[node - strides[axis]][phase]);
        }
      }
    }
    return steps;
  }

  // Doubles a block along the axis where that adds least to its spread of times.
  Shape doubled(Shape extent, const std::array<double, 3>& steps) const {
    int best = -1;
    for (int axis = 0; axis < 3; ++axis) {
      if (extent[axis] >= shape_[axis]) continue;
      if (best < 0 || extent[axis] * steps[axis] < extent[best] * steps[best]) best = axis;
    }
    if (best >= 0) extent[best] *= 2;
    return extent;
  }

  size_t count_of(Shape extent) const {
    return divide_up(shape_[0], extent[0]) * divide_up(shape_[1], extent[1]) *
           divide_up(shape_[2], extent[2]);
  }

  uint32_t count(int level) const { return level < 0 ? nodes_.size() : first_child_[level].size(); }

  // Adds, depth first, the blocks of a level (-1 for nodes) that fill a box.
  void add_inside(Shape corner, Shape size, int level) {
    const Shape step = extents_[level + 1];
    Shape end;
    for (int axis = 0; axis < 3; ++axis)
      end[axis] = std::min(corner[axis] + size[axis], shape_[axis]);
    for (size_t x = corner[0]; x < end[0]; x += step[0]) {
      for (size_t y = corner[1]; y < end[1]; y += step[1]) {
        for (size_t z = corner[2]; z < end[2]; z += step[2]) {
          if (level < 0) {
            nodes_.push_back(int32_t((x * shape_[1] + y) * shape_[2] + z));
          } else {
            first_child_[level].push_back(count(level - 1));
            add_inside({x, y, z}, step, level - 1);
          }
        }
      }
    }
  }

  Shape shape_;
  std::vector<Shape> extents_;  // in nodes: of a node, then of each level's blocks
  std::vector<std::vector<uint32_t>> first_child_;
  std::vector<int32_t> nodes_;
};

// Calls `emit(level, block, range)` for some of the top blocks and all those inside them, in order
// on each level. A Range has `clear()`, `include(node)` and `merge(range)`.
template <class Range, class Emit>
void for_each_range(const Blocks& blocks, Run tops, const Range& prototype, Emit&& emit) {
  std::vector<Range> ranges(blocks.top() + 1, prototype);
  auto measure = [&](auto& self, int level, size_t block) -> void {
    Range& range = ranges[level];
    range.clear();
    const Run children = blocks.children(level, block);
    for (size_t child = children.first; child < children.last; ++child) {
      if (level == 0) {
        range.include(blocks.nodes()[child]);
      } else {
        self(self, level - 1, child);
        range.merge(ranges[level - 1]);
      }
    }
    emit(level, block, range);
  };
  for (size_t block = tops.first; block < tops.last; ++block) measure(measure, blocks.top(), block);
}

}  // namespace gpuloc
