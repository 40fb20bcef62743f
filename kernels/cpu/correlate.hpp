// Templates correlated with waveforms in the time domain, a tile of lags in registers at a time.
#pragma once

#include "migration.hpp"
#include "parallel.hpp"
#include "simd.hpp"

namespace gpuloc {

struct Correlation {
  static constexpr int kColumns = 8;
  static constexpr size_t kTile = kColumns * kLanes<Floats>;

  Matrix<float> waveforms, scales;  // the scales have at least a tile of lags
  const float* templates;           // [row][component][length]
  Matrix<int32_t> channels;         // [row][component], negative for none
  size_t length;

  void write(float* sums, int threads) const {
    const size_t n_lags = scales.n_columns, n_tiles = divide_up(n_lags, kTile);
    const size_t count = channels.n_rows * n_tiles;
    threads = threads_for(double(count) * channels.n_columns * length * kColumns, threads);
    parallel_runs(count, threads, [&](Run run) {
      for (size_t i = run.first; i < run.last; ++i) {
        // The last tile begins early, so that it ends with the lags.
        const size_t row = i / n_tiles, first = i % n_tiles * kTile;
        const size_t early = std::max(first + kTile, n_lags) - n_lags;
        float tile[kTile];
        write_tile(row, first - early, tile);
        std::copy(tile + early, tile + kTile, sums + row * n_lags + first);
      }
    });
  }

  void write_tile(size_t row, size_t first, float* sums) const {
    std::fill_n(sums, kTile, 0.0f);
    for (size_t component = 0; component < channels.n_columns; ++component) {
      const int32_t channel = channels[row][component];
      if (channel < 0) continue;
      const float* taps = templates + (row * channels.n_columns + component) * length;
      const float *samples = waveforms[channel] + first, *scale = scales[channel] + first;
      Floats products[kColumns] = {};
      for (size_t j = 0; j < length; ++j) {
        GPULOC_UNROLL
        for (int k = 0; k < kColumns; ++k) {
          products[k] += taps[j] * load<Floats>(samples + j + k * kLanes<Floats>);
        }
      }
      GPULOC_UNROLL
      for (int k = 0; k < kColumns; ++k) {
        const size_t at = k * kLanes<Floats>;
        store(sums + at, load<Floats>(sums + at) + load<Floats>(scale + at) * products[k]);
      }
    }
  }
};

}  // namespace gpuloc
