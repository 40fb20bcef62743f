// What pruning needs: the blocks of a migration, and the terms that bound each of them.
#pragma once

#include "blocks.hpp"
#include "terms.hpp"

namespace gpuloc {

// The extremes, channel by channel, of the delays and weights in a block.
template <class Delay>
struct Extremes {
  Matrix<Delay> delays;
  Matrix<float> weights;
  std::vector<Delay> earliest{}, latest{};
  std::vector<float> lightest{}, heaviest{};

  void clear() {
    earliest.assign(delays.n_columns, std::numeric_limits<Delay>::max());
    latest.assign(delays.n_columns, 0);
    if (!weights.data) return;
    lightest.assign(weights.n_columns, kInfinity);
    heaviest.assign(weights.n_columns, 0);
  }

  void include(size_t node) {
    widen(earliest.data(), latest.data(), delays[node], delays[node], delays.n_columns);
    widen(lightest.data(), heaviest.data(), weights[node], weights[node], weights.n_columns);
  }

  // Where each channel's running maximum over the block's delays is in the table.
  void write_offsets(const Layout& layout, uint32_t* __restrict offsets) const {
    const uint32_t plane_size = layout.plane_size;
    for (size_t c = 0; c < delays.n_columns; ++c) {
      offsets[c] =
          plane_for(latest[c] - earliest[c]) * plane_size + layout.zero_delay[c] + earliest[c];
    }
  }

  void merge(const Extremes& other) {
    widen(earliest.data(), latest.data(), other.earliest.data(), other.latest.data(),
          latest.size());
    widen(lightest.data(), heaviest.data(), other.lightest.data(), other.heaviest.data(),
          heaviest.size());
  }
};

struct Bounds {
  Blocks blocks;
  std::vector<BlockTerms> levels;
  std::vector<int> top_planes;  // the longest window that each channel uses

  template <class Delay>
  Bounds(const Migration& migration, Matrix<Delay> delays, const Layout& layout,
         const WeightSurvey& survey, int threads)
      : blocks(migration.shape, delays), top_planes(migration.n_channels) {
    const size_t n_channels = migration.n_channels;
    for (int level = 0; level <= blocks.top(); ++level) {
      levels.push_back(empty(migration, survey, level));
    }
    threads = threads_for(migration.n_nodes * n_channels / 4, threads);
    std::mutex at_top;
    parallel_runs(blocks.at_top().size(), threads, [&](Run tops) {
      std::vector<uint32_t> offsets(n_channels);
      auto add = [&](int level, size_t block, const Extremes<Delay>& extremes) {
        if (auto* plain = std::get_if<PlainBlocks>(&levels[level])) {
          extremes.write_offsets(layout, &plain->offsets[block * n_channels]);
        } else if (auto* weighted = std::get_if<WeightedBlocks>(&levels[level])) {
          extremes.write_offsets(layout, &weighted->offsets[block * n_channels]);
          survey.shorts.round(extremes.lightest.data(), &weighted->lightest[block * n_channels]);
          survey.shorts.round(extremes.heaviest.data(), &weighted->heaviest[block * n_channels]);
        } else {
          extremes.write_offsets(layout, offsets.data());
          std::get<Packed<BlockTerm>>(levels[level])
              .fill(block, extremes.heaviest.data(), [&](size_t c) {
                return BlockTerm{offsets[c], extremes.lightest[c], extremes.heaviest[c]};
              });
        }
        if (level < blocks.top()) return;
        std::lock_guard lock(at_top);
        for (size_t c = 0; c < n_channels; ++c) {
          top_planes[c] =
              std::max(top_planes[c], plane_for(extremes.latest[c] - extremes.earliest[c]));
        }
      };
      for_each_range(blocks, tops, Extremes<Delay>{delays, migration.weights}, add);
    });
  }

 private:
  BlockTerms empty(const Migration& migration, const WeightSurvey& survey, int level) const {
    const size_t n_blocks = blocks.count_at(level), size = n_blocks * migration.n_channels;
    if (migration.weighted() && !survey.screened()) {
      return Packed<BlockTerm>(n_blocks, migration.n_channels, migration.group_ends);
    }
    PlainBlocks plain{migration.group_ends, uninitialised<uint32_t>(size)};
    if (!migration.weighted()) return plain;
    return WeightedBlocks{std::move(plain), uninitialised<int16_t>(size),
                          uninitialised<int16_t>(size)};
  }
};

}  // namespace gpuloc
