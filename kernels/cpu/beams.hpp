// The coherent stack, as gpuloc/core/beams.py defines it.
//
// A tile of origin times of every beam of one node stays in registers, so each vector of samples
// that is loaded feeds five or six multiply-adds. The nodes of a cell read nearly the same samples,
// so they take turns at a batch of rows that is small enough for the L1 cache.
#pragma once

#include <vector>

#include "migration.hpp"
#include "parallel.hpp"
#include "simd.hpp"

namespace gpuloc {

template <int kTensors>
struct BeamTile {
  // Each vector of origin times takes a register for each beam, and one for its samples.
  static constexpr int kVectors = (kVectorRegisters - 2) / (kTensors + 1);
  static constexpr size_t kOrigins = kVectors * kLanes<Floats>;

  Floats beams[kTensors][kVectors];

  Floats energy(int vector) const {
    Floats sum = {};
    for (int k = 0; k < kTensors; ++k) sum += beams[k][vector] * beams[k][vector];
    return sum;
  }
};

struct Beams {
  static constexpr size_t kBatchRows = 48;
  static constexpr size_t kLineFloats = 16;

  Matrix<float> traces;     // [row][sample]
  Matrix<uint16_t> delays;  // [node][row]
  const float* patterns;    // [cell][row][tensor]
  const int32_t* cell_starts;
  size_t n_origins;  // at least a tile of them
  size_t n_cells, n_tensors;

  // Writes energies[node][origin].
  void energies(int threads, float* energies) const {
    share_cells(threads, [&](Run cells) {
      visit_energies(cells, [&](size_t node, size_t origin, Floats energy) {
        store(energies + node * n_origins + origin, energy);
      });
    });
  }

  // Raises each origin time's greatest energy, and gives the lowest node that has it.
  void maxima(int threads, float* best, int32_t* best_node) const {
    std::mutex merging;
    share_cells(threads, [&](Run cells) {
      std::vector<float> values(n_origins);
      std::vector<int32_t> nodes(n_origins);
      visit_energies(cells, [&](size_t node, size_t origin, Floats energy) {
        const Floats before = load<Floats>(&values[origin]);
        const Ints winners = energy > before ? splat<Ints>(node) : load<Ints>(&nodes[origin]);
        store(&values[origin], larger(before, energy));
        store(&nodes[origin], winners);
      });
      std::lock_guard lock(merging);
      for (size_t t = 0; t < n_origins; ++t) {
        if (values[t] > best[t] || (values[t] == best[t] && nodes[t] < best_node[t])) {
          best[t] = values[t];
          best_node[t] = nodes[t];
        }
      }
    });
  }

 private:
  template <class Body>
  void share_cells(int threads, const Body& body) const {
    const double operations = double(delays.n_rows) * traces.n_rows * n_origins / kLanes<Floats>;
    threads = threads_for(operations, threads);
    const size_t n_runs = std::min<size_t>(n_cells, 16 * threads);
    parallel_for(n_runs, threads, [&](size_t run) { body(Run{0, n_cells}.part(run, n_runs)); });
  }

  // Calls `visit(node, origin, energy)` for each vector of origin times at each node of some cells.
  template <class Visit>
  void visit_energies(Run cells, const Visit& visit) const {
    for (size_t cell = cells.first; cell < cells.last; ++cell) {
      n_tensors == 5 ? visit_cell<5>(cell, visit) : visit_cell<6>(cell, visit);
    }
  }

  template <int kTensors, class Visit>
  void visit_cell(size_t cell, const Visit& visit) const {
    using Tile = BeamTile<kTensors>;
    const size_t first_node = cell_starts[cell], n_rows = traces.n_rows;
    const float* cell_patterns = patterns + cell * n_rows * kTensors;
    std::vector<Tile> tiles(cell_starts[cell + 1] - first_node);
    for (size_t next = 0; next < n_origins; next += Tile::kOrigins) {
      const size_t origin = std::min(next, n_origins - Tile::kOrigins);  // the last tile overlaps
      for (size_t row = 0; row < n_rows; row += kBatchRows) {
        const Run batch{row, std::min(row + kBatchRows, n_rows)};
        const Run next_batch{batch.last, std::min(batch.last + kBatchRows, n_rows)};
        for (size_t i = 0; i < tiles.size(); ++i) {
          const uint16_t* node_delays = delays[first_node + i];
          prefetch(next_batch.part(i, tiles.size()), node_delays, origin, Tile::kOrigins);
          add_rows(batch, node_delays, cell_patterns, origin, tiles[i]);
        }
      }
      for (size_t i = 0; i < tiles.size(); ++i) {
        for (int v = 0; v < Tile::kVectors; ++v) {
          visit(first_node + i, origin + v * kLanes<Floats>, tiles[i].energy(v));
        }
      }
    }
  }

  // Brings some rows' samples into the L2 cache. No processor would guess where they are.
  void prefetch(Run rows, const uint16_t* node_delays, size_t origin, size_t count) const {
    for (size_t row = rows.first; row < rows.last; ++row) {
      const float* samples = traces[row] + origin + node_delays[row];
      for (size_t at = 0; at <= count + kLineFloats; at += kLineFloats) {
        __builtin_prefetch(samples + at, 0, 2);
      }
    }
  }

  // Adds a batch of rows to one node's beams. The first batch starts them.
  template <int kTensors>
  void add_rows(Run rows, const uint16_t* node_delays, const float* cell_patterns, size_t origin,
                BeamTile<kTensors>& tile) const {
    constexpr int kVectors = BeamTile<kTensors>::kVectors;
    Floats beams[kTensors][kVectors];
    GPULOC_UNROLL
    for (int k = 0; k < kTensors; ++k) {
      GPULOC_UNROLL
      for (int v = 0; v < kVectors; ++v) beams[k][v] = rows.first ? tile.beams[k][v] : Floats{};
    }
    const float* trace = traces[rows.first] + origin;
    for (size_t row = rows.first; row < rows.last; ++row, trace += traces.n_columns) {
      Floats samples[kVectors];
      GPULOC_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        samples[v] = in_register(load<Floats>(trace + node_delays[row] + v * kLanes<Floats>));
      }
      GPULOC_UNROLL
      for (int k = 0; k < kTensors; ++k) {
        const Floats pattern = splat<Floats>(cell_patterns[row * kTensors + k]);
        GPULOC_UNROLL
        for (int v = 0; v < kVectors; ++v) beams[k][v] += pattern * samples[v];
      }
    }
    GPULOC_UNROLL
    for (int k = 0; k < kTensors; ++k) {
      GPULOC_UNROLL
      for (int v = 0; v < kVectors; ++v) tile.beams[k][v] = beams[k][v];
    }
  }

  // Keeps the compiler from repeating an unaligned load in each multiply-add that uses it.
  static Floats in_register(Floats vector) {
#ifdef __x86_64__
    asm("" : "+v"(vector));
#endif
    return vector;
  }
};

}  // namespace gpuloc
