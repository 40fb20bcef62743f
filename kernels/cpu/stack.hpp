// The gather form: cuts a call into chunks, and each chunk into tasks for the threads.
#pragma once

#include <optional>

#include "screen.hpp"
#include "search.hpp"

namespace gpuloc {

class Stack {
 public:
  // The delays and weights must outlive this.
  Stack(Migration migration, int threads)
      : migration_(std::move(migration)),
        threads_(threads),
        layout_(
            std::visit([&](auto delays) { return Layout(delays, threads); }, migration_.delays)),
        survey_(migration_),
        nodes_(std::visit(
            [&](auto delays) { return node_terms(migration_, delays, layout_, survey_, threads); },
            migration_.delays)) {
    for (size_t channel = 0; channel < layout_.n_channels(); ++channel) {
      widest_spread_ = std::max(widest_spread_, layout_.spread(channel));
    }
  }

  Stack(const Stack&) = delete;

  void maximum(Matrix<float> features, const float* floor, size_t n_samples, bool prune,
               float* value, int32_t* node) {
    std::fill_n(value, n_samples, -kInfinity);
    std::fill_n(node, n_samples, -1);
    for (Run chunk{0, 0}; (chunk = next_chunk(floor, {chunk.last, n_samples})).size();) {
      Standings standings(floor + chunk.first, chunk.size());
      search_chunk(features, chunk, floor + chunk.first, prune ? bounds() : nullptr, standings);
      standings.write(value + chunk.first, node + chunk.first);
    }
  }

  void image(Matrix<float> features, Run samples, float* largest) const {
    constexpr size_t kStep = kTileColumns * kLanes<Floats>;
    std::fill_n(largest, migration_.n_nodes, -kInfinity);
    for (size_t first = samples.first; first < samples.last; first += kStep) {
      const Run part{first, std::min(first + kStep, samples.last)};
      const FloatTable table(layout_, features, part, {}, false, threads_);
      const int threads = threads_for_columns(divide_up(part.size(), kLanes<Floats>));
      parallel_runs(migration_.n_nodes, threads, [&](Run nodes) {
        std::visit([&](auto& terms) { raise_to_image(terms, table, nodes, largest); }, nodes_);
      });
    }
  }

 private:
  // Made at first need. There are none if the running maxima would take too much memory, or
  // longer to make than so few nodes take to stack.
  const Bounds* bounds() {
    std::call_once(bounds_made_, [&] {
      constexpr size_t kMostPlaces = size_t(1) << 28;
      const size_t n_planes = plane_for(widest_spread_) + 1;
      if (n_planes * layout_.plane_size > kMostPlaces || migration_.n_nodes < 4 * n_planes) return;
      auto make = [&](auto d) { bounds_.emplace(migration_, d, layout_, survey_, threads_); };
      std::visit(make, migration_.delays);
    });
    return bounds_ ? &*bounds_ : nullptr;
  }

  // The next run of samples worth one table. It ends early at a long run of +inf floors.
  Run next_chunk(const float* floor, Run rest) const {
    size_t first = rest.first;
    while (first < rest.last && floor[first] == kInfinity) ++first;
    size_t last = first;
    const size_t limit = std::min(first + layout_.chunk_samples, rest.last);
    for (size_t t = first; t < limit && t - last <= widest_spread_ + 256; ++t) {
      if (floor[t] < kInfinity) last = t + 1;
    }
    return {first, last};
  }

  int threads_for_columns(size_t n_columns) const {
    return threads_for(double(migration_.n_nodes) * migration_.n_channels * n_columns, threads_);
  }

  void search_chunk(Matrix<float> features, Run chunk, const float* floor, const Bounds* bounds,
                    Standings& standings) const {
    const std::vector<int> none;
    auto top_planes = [&]() -> const std::vector<int>& {
      return bounds ? bounds->top_planes : none;
    };
    if (survey_.screened() || (migration_.condition == Condition::sum && !migration_.weighted())) {
      const FloatTable floats(layout_, features, chunk, none, false, threads_);
      if (const Scale scale(floats, survey_.shorts.heaviest); scale.usable) {
        const uint16_t* shorts = short_table(layout_, floats, scale, top_planes(), threads_);
        return search_tiles<ScreenedTile>({{migration_, nodes_, floats, standings}, scale, shorts},
                                          floor, chunk.size(), bounds);
      }
      if (survey_.screened()) bounds = nullptr;  // they are in 16 bits
    }
    const bool with_magnitudes = bounds && migration_.condition == Condition::semblance;
    const FloatTable floats(layout_, features, chunk, top_planes(), with_magnitudes, threads_);
    search_tiles<ExactTile>({migration_, nodes_, floats, standings}, floor, chunk.size(), bounds);
  }

  // A task is a tile and a part of the grid, and there are several for each thread. Pruning gives
  // each thread a tile of its own if it can, since later parts gain from the earlier ones' peaks.
  template <class Tile>
  void search_tiles(const typename Tile::Source& source, const float* floor, size_t n_samples,
                    const Bounds* bounds) const {
    std::vector<size_t> starts;
    for (size_t t = 0; t < n_samples;
         t += floor[t] < kInfinity ? kLanes<typename Tile::Vector> : 1) {
      if (floor[t] < kInfinity) starts.push_back(t);
    }
    const size_t threads = threads_for_columns(starts.size());
    size_t n_tiles = divide_up(starts.size(), kTileColumns);
    if (bounds) n_tiles = std::min(round_up(n_tiles, threads), divide_up(starts.size(), 2));
    const size_t n_parts = divide_up(threads == 1 ? 1 : (bounds ? 2 : 8) * threads, n_tiles);
    parallel_for(n_tiles * n_parts, threads, [&](size_t task) {
      const Run mine = Run{0, starts.size()}.part(task % n_tiles, n_tiles);
      Columns columns;
      for (size_t k = 0; k < mine.size(); ++k) columns.add(k, starts[mine.first + k]);
      Tile tile(source, columns);
      if (bounds) {
        PrunedSearch(tile, *bounds).run(task / n_tiles, n_parts, columns);
      } else {
        search_all(tile, Run{0, migration_.n_nodes}.part(task / n_tiles, n_parts), columns);
      }
      tile.finish();
    });
  }

  template <class Terms>
  void raise_to_image(const Terms& terms, const FloatTable& table, Run nodes,
                      float* largest) const {
    Columns columns;
    for (size_t t = 0; t < table.n_samples; t += kLanes<Floats>) columns.add(columns.count, t);
    const int last = columns.count - 1;
    Ints wanted{};  // the lanes of the last column that are inside the run
    for (int lane = 0; lane < kLanes<Floats>; ++lane) {
      wanted[lane] = size_t(columns.start[last] + lane) < table.n_samples ? -1 : 0;
    }
    Floats image[kTileColumns];
    for (size_t node = nodes.first; node < nodes.last; ++node) {
      evaluate(migration_, table, terms.of(node), columns, image);
      Floats peak = splat<Floats>(largest[node]);
      image[last] = wanted ? image[last] : peak;
      for (int k = 0; k <= last; ++k) peak = larger(peak, image[k]);
      largest[node] = largest_lane(peak);
    }
  }

  const Migration migration_;
  const int threads_;
  const Layout layout_;
  const WeightSurvey survey_;
  const NodeTerms nodes_;
  size_t widest_spread_ = 0;
  std::once_flag bounds_made_;
  std::optional<Bounds> bounds_;
};

}  // namespace gpuloc
