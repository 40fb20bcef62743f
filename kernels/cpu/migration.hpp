// The stacking problem, as gpuloc.core.stack defines it. Python has checked every argument.
#pragma once

#include <array>
#include <variant>
#include <vector>

#include "simd.hpp"

namespace gpuloc {

enum class Condition { sum, product, semblance };

using Shape = std::array<size_t, 3>;

// A view of a C-contiguous array with two axes.
template <class T>
struct Matrix {
  const T* data;
  size_t n_rows, n_columns;

  const T* operator[](size_t row) const { return data + row * n_columns; }
};

struct Migration {
  std::variant<Matrix<uint16_t>, Matrix<int32_t>> delays;
  Matrix<float> weights;  // no data if all are one
  size_t n_nodes, n_channels;
  Shape shape;
  Condition condition;
  std::vector<size_t> group_ends;  // one past each group's last channel

  bool weighted() const { return weights.data; }
};

inline Floats positive_part(Floats sum) { return larger(sum, Floats{}); }

inline Floats semblance(Floats sum, Floats squares) {
  return positive_part(sum) * positive_part(sum) / (squares + 1.0f);
}

// The largest values seen in each lane, and the lowest nodes that have them. A NaN never wins.
struct Peaks {
  Floats value;
  Ints node;

  void offer(Floats values, Ints nodes) {
    const Ints wins = (values > value) | ((values == value) & (nodes < node));
    value = wins ? values : value;
    node = wins ? nodes : node;
  }
};

}  // namespace gpuloc
