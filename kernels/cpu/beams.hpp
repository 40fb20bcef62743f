// The coherent stack, as gpuloc/core/beams.py defines it.
//
// A tile of origin times of every beam of one node stays in registers, so each vector of samples
// that is loaded feeds five or six multiply-adds. The nodes of a cell read nearly the same samples,
// so those of a batch of rows are packed into a few pages of the L1 cache, and the nodes take turns.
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

// The samples that one cell's nodes read of a batch of rows, for a tile of origin times.
class PackedRows {
 public:
  static constexpr size_t kBatchRows = 32;

  PackedRows(Matrix<float> traces, Matrix<uint16_t> delays, Run nodes, size_t tile_origins)
      : traces_(traces),
        tile_origins_(tile_origins),
        earliest_(delays[nodes.first], delays[nodes.first + 1]),
        latest_(earliest_),
        places_(traces.n_rows) {
    for (size_t node = nodes.first; node < nodes.last; ++node) {
      widen(earliest_.data(), latest_.data(), delays[node], delays[node], traces.n_rows);
    }
    size_t longest = 0;
    starts_.reserve(nodes.size() * traces.n_rows);
    for (Run rows = batch_from(0); rows.size(); rows = batch_from(rows.last)) {
      size_t length = 0;
      for (size_t row = rows.first; row < rows.last; ++row) {
        places_[row] = length;
        length += round_up(width(row), kLineFloats);
      }
      longest = std::max(longest, length);
      for (size_t node = nodes.first; node < nodes.last; ++node) {
        for (size_t row = rows.first; row < rows.last; ++row) {
          starts_.push_back(places_[row] + delays[node][row] - earliest_[row]);
        }
      }
    }
    samples_.resize(longest / kLanes<Floats>);
  }

  Run batch_from(size_t row) const { return {row, std::min(row + kBatchRows, traces_.n_rows)}; }

  // Where each node's reads begin in the packed samples: [batch][node][row of the batch].
  const uint32_t* starts() const { return starts_.data(); }

  const float* pack(Run rows, size_t origin) {
    float* packed = reinterpret_cast<float*>(samples_.data());
    for (size_t row = rows.first; row < rows.last; ++row) {
      std::memcpy(packed + places_[row], source(row, origin), width(row) * sizeof(float));
    }
    return packed;
  }

  // Brings a row into the L2 cache. No processor would guess where the next batch is read.
  void prefetch(size_t row, size_t origin) const {
    for (size_t at = 0; at < width(row) + kLineFloats; at += kLineFloats) {
      __builtin_prefetch(source(row, origin) + at, 0, 2);
    }
  }

 private:
  static constexpr size_t kLineFloats = 16;

  size_t width(size_t row) const { return latest_[row] - earliest_[row] + tile_origins_; }
  const float* source(size_t row, size_t origin) const {
    return traces_[row] + origin + earliest_[row];
  }

  Matrix<float> traces_;
  size_t tile_origins_;
  std::vector<uint16_t> earliest_, latest_;  // of each row's delays in the cell
  std::vector<uint32_t> places_, starts_;
  std::vector<Floats> samples_;
};

struct Beams {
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
    const Run nodes{size_t(cell_starts[cell]), size_t(cell_starts[cell + 1])};
    const float* cell_patterns = patterns + cell * traces.n_rows * kTensors;
    PackedRows packed(traces, delays, nodes, Tile::kOrigins);
    std::vector<Tile> tiles(nodes.size());
    for (size_t next = 0; next < n_origins; next += Tile::kOrigins) {
      const size_t origin = std::min(next, n_origins - Tile::kOrigins);  // the last tile overlaps
      const uint32_t* starts = packed.starts();
      for (Run rows = packed.batch_from(0); rows.size(); rows = packed.batch_from(rows.last)) {
        const float* samples = packed.pack(rows, origin);
        const Run coming = packed.batch_from(rows.last);
        for (size_t i = 0; i < nodes.size(); ++i, starts += rows.size()) {
          for (size_t row = coming.first + i; row < coming.last; row += nodes.size()) {
            packed.prefetch(row, origin);
          }
          add_rows(rows, samples, starts, cell_patterns, tiles[i]);
        }
      }
      for (size_t i = 0; i < nodes.size(); ++i) {
        for (int v = 0; v < Tile::kVectors; ++v) {
          visit(nodes.first + i, origin + v * kLanes<Floats>, tiles[i].energy(v));
        }
      }
    }
  }

  // Adds a batch of rows to one node's beams. The first batch starts them.
  template <int kTensors>
  __attribute__((noinline)) static void add_rows(Run rows, const float* packed,
                                                 const uint32_t* starts, const float* cell_patterns,
                                                 BeamTile<kTensors>& tile) {
    constexpr int kVectors = BeamTile<kTensors>::kVectors;
    Floats beams[kTensors][kVectors];
    GPULOC_UNROLL
    for (int k = 0; k < kTensors; ++k) {
      GPULOC_UNROLL
      for (int v = 0; v < kVectors; ++v) beams[k][v] = rows.first ? tile.beams[k][v] : Floats{};
    }
    for (size_t row = rows.first; row < rows.last; ++row) {
      const float* trace = packed + *starts++;
      Floats samples[kVectors];
      GPULOC_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        samples[v] = in_register(load<Floats>(trace + v * kLanes<Floats>));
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
