// The node of least misfit, by branch and bound over the blocks.
//
// Either misfit is a seminorm of the implied origin times. So no node in a block fits better than
// the block's central times do, less the norm of the radii of its times about those.
#pragma once

#include <numeric>
#include <optional>

#include "blocks.hpp"
#include "deviation.hpp"
#include "memory.hpp"

namespace gpuloc {

// The extremes of a block's travel times, each node's less their mean. The origin time absorbs
// that shift, and far from the network it is most of the change from node to node.
struct TimeExtremes {
  Matrix<float> times;
  std::vector<float> earliest{}, latest{};
  float largest_mean = 0;  // in magnitude

  void clear() {
    earliest.assign(times.n_columns, kInfinity);
    latest.assign(times.n_columns, -kInfinity);
    largest_mean = 0;
  }

  void include(size_t node) {
    const float* row = times[node];
    const float mean = std::reduce(row, row + times.n_columns) / times.n_columns;
    largest_mean = larger(largest_mean, std::abs(mean));
    for (size_t phase = 0; phase < times.n_columns; ++phase) {
      earliest[phase] = smaller(earliest[phase], row[phase] - mean);
      latest[phase] = larger(latest[phase], row[phase] - mean);
    }
  }

  void merge(const TimeExtremes& other) {
    largest_mean = larger(largest_mean, other.largest_mean);
    widen(earliest.data(), latest.data(), other.earliest.data(), other.latest.data(),
          latest.size());
  }
};

struct TimeBounds {
  Blocks blocks;
  size_t n_phases;
  std::vector<std::unique_ptr<float[]>> centres, radii;  // by level: (blocks, station-phases)
  float largest_time = 0;                                // in magnitude

  TimeBounds(Matrix<float> times, Shape shape, int threads)
      : blocks(shape, times), n_phases(times.n_columns) {
    for (int level = 0; level <= blocks.top(); ++level) {
      centres.push_back(uninitialised<float>(blocks.count_at(level) * n_phases));
      radii.push_back(uninitialised<float>(blocks.count_at(level) * n_phases));
    }
    std::mutex at_top;
    auto add = [&](int level, size_t block, const TimeExtremes& extremes) {
      float *centre = &centres[level][block * n_phases], *radius = &radii[level][block * n_phases];
      for (size_t phase = 0; phase < n_phases; ++phase) {
        centre[phase] = (extremes.latest[phase] + extremes.earliest[phase]) / 2;
        radius[phase] = (extremes.latest[phase] - extremes.earliest[phase]) / 2;
      }
      if (level < blocks.top()) return;
      std::lock_guard lock(at_top);
      for (size_t phase = 0; phase < n_phases; ++phase) {
        largest_time =
            larger(largest_time, extremes.largest_mean + std::abs(centre[phase]) + radius[phase]);
      }
    };
    parallel_runs(blocks.at_top().size(), threads_for(times.n_rows * n_phases, threads),
                  [&](Run tops) { for_each_range(blocks, tops, TimeExtremes{times}, add); });
  }

  Matrix<float> centres_at(int level) const {
    return {centres[level].get(), blocks.count_at(level), n_phases};
  }
  Matrix<float> radii_at(int level) const {
    return {radii[level].get(), blocks.count_at(level), n_phases};
  }
};

struct Fit {
  float misfit = kInfinity;
  int32_t node = 0;

  void offer(Fit other) {
    if (other.misfit < misfit || (other.misfit == misfit && other.node < node)) *this = other;
  }
};

// One event's search, a level at a time so that the vectors are full.
class MisfitSearch {
 public:
  MisfitSearch(Matrix<float> times, const TimeBounds& bounds, Deviation& event)
      : times_(times),
        bounds_(bounds),
        event_(event),
        rounding_((event.n_picks() + 8) * 0x1p-21f *
                  (event.largest_arrival() + 2 * bounds.largest_time)) {}

  Fit run() {
    Indices open(bounds_.blocks.at_top().size());
    std::iota(open.begin(), open.end(), 0);
    for (int level = bounds_.blocks.top(); level >= 0 && !open.empty(); --level) {
      const std::vector<float> central = misfits(bounds_.centres_at(level), open);
      dive(level, open[least(central)]);
      open = children_of_hopefuls(level, open, central);
    }
    visit(open);
    return best_;
  }

 private:
  using Indices = std::vector<int32_t>;

  static size_t least(const std::vector<float>& values) {
    return std::min_element(values.begin(), values.end()) - values.begin();
  }

  std::vector<float> misfits(Matrix<float> times, const Indices& rows) {
    std::vector<float> values(round_up(rows.size(), kLanes<Floats>));
    for (size_t done = 0; done < rows.size(); done += kLanes<Floats>) {
      store(&values[done], event_.misfit(times, &rows[done], rows.size() - done));
    }
    values.resize(rows.size());
    return values;
  }

  void add_children(int level, size_t block, Indices& to) const {
    const Run children = bounds_.blocks.children(level, block);
    for (size_t child = children.first; child < children.last; ++child) {
      to.push_back(level ? int32_t(child) : bounds_.blocks.nodes()[child]);
    }
  }

  // Follows the best centres down to a few nodes, for a good best so far.
  void dive(int level, size_t block) {
    Indices children;
    add_children(level, block, children);
    if (level == 0) return visit(children);
    dive(level - 1, children[least(misfits(bounds_.centres_at(level - 1), children))]);
  }

  Indices children_of_hopefuls(int level, const Indices& blocks,
                               const std::vector<float>& central) {
    Indices children;
    for (size_t done = 0; done < blocks.size(); done += kLanes<Floats>) {
      const size_t count = std::min<size_t>(kLanes<Floats>, blocks.size() - done);
      const Floats change = event_.largest_change(bounds_.radii_at(level), &blocks[done], count);
      for (size_t lane = 0; lane < count; ++lane) {
        if (central[done + lane] - change[lane] - rounding_ > best_.misfit) continue;
        add_children(level, blocks[done + lane], children);
      }
    }
    return children;
  }

  void visit(const Indices& nodes) {
    const std::vector<float> values = misfits(times_, nodes);
    for (size_t i = 0; i < nodes.size(); ++i) best_.offer({values[i], nodes[i]});
  }

  Matrix<float> times_;
  const TimeBounds& bounds_;
  Deviation& event_;
  float rounding_;  // more than float32 can err by in a node's misfit and a block's bound together
  Fit best_;
};

class Misfit {
 public:
  // The times must outlive this.
  Misfit(Matrix<float> times, Shape shape, int threads)
      : times_(times), shape_(shape), threads_(threads) {}

  void minimum(Matrix<float> arrivals, Matrix<float> weights, Norm norm, bool prune, float* misfit,
               int32_t* node) {
    if (prune) std::call_once(bounds_made_, [&] { bounds_.emplace(times_, shape_, threads_); });
    parallel_for(arrivals.n_rows, threads_, [&](size_t index) {
      Deviation event(arrivals[index], weights[index], times_.n_columns, norm);
      Fit best;
      if (prune) {
        best = MisfitSearch(times_, *bounds_, event).run();
      } else {
        for_each_node(event, {0, times_.n_rows}, [&](Fit fit) { best.offer(fit); });
      }
      misfit[index] = best.misfit;
      node[index] = best.node;
    });
  }

  void volume(const float* arrivals, const float* weights, Norm norm, float* misfit) const {
    parallel_runs(times_.n_rows, threads_for(times_.n_rows * times_.n_columns, threads_),
                  [&](Run nodes) {
                    Deviation event(arrivals, weights, times_.n_columns, norm);
                    for_each_node(event, nodes, [&](Fit fit) { misfit[fit.node] = fit.misfit; });
                  });
  }

 private:
  template <class Body>
  void for_each_node(Deviation& event, Run nodes, Body&& body) const {
    std::array<int32_t, kLanes<Floats>> rows;
    for (size_t first = nodes.first; first < nodes.last; first += rows.size()) {
      const size_t count = std::min(rows.size(), nodes.last - first);
      std::iota(rows.begin(), rows.begin() + count, first);
      const Floats misfit = event.misfit(times_, rows.data(), count);
      for (size_t lane = 0; lane < count; ++lane) body(Fit{misfit[lane], rows[lane]});
    }
  }

  const Matrix<float> times_;
  const Shape shape_;
  const int threads_;
  std::once_flag bounds_made_;
  std::optional<TimeBounds> bounds_;
};

}  // namespace gpuloc
