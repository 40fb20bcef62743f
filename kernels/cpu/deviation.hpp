// One event's misfit for a vector of nodes, with the operations of gpuloc.backends.numpy.misfit.
#pragma once

#include <cmath>

#include "migration.hpp"

namespace gpuloc {

enum class Norm { l1, l2 };

class Deviation {
 public:
  Deviation(const float* arrivals, const float* weights, size_t n_phases, Norm norm) : norm_(norm) {
    for (size_t phase = 0; phase < n_phases; ++phase) {
      if (weights[phase] == 0) continue;
      picks_.push_back({Floats{}, phase, arrivals[phase], weights[phase]});
      total_weight_ += weights[phase];
      largest_arrival_ = std::max(largest_arrival_, std::abs(arrivals[phase]));
    }
  }

  size_t n_picks() const { return picks_.size(); }
  float largest_arrival() const { return largest_arrival_; }

  // The misfit for up to a vector of rows of travel times. Spare lanes repeat the last row.
  Floats misfit(Matrix<float> times, const int32_t* rows, size_t count) {
    gather(times, rows, count);
    for (Pick& pick : picks_) pick.origin = pick.arrival - pick.origin;
    return about(norm_ == Norm::l1 ? median() : mean([](Floats origin) { return origin; }));
  }

  // The most that the misfit can change if each travel time changes by up to its radius.
  Floats largest_change(Matrix<float> radii, const int32_t* rows, size_t count) {
    gather(radii, rows, count);
    return about(Floats{});
  }

 private:
  struct Pick {
    Floats origin;  // the origin time that it implies at each node
    size_t phase;
    float arrival, weight;
  };

  void gather(Matrix<float> matrix, const int32_t* rows, size_t count) {
    const float* from[kLanes<Floats>];
    for (size_t lane = 0; lane < kLanes<Floats>; ++lane)
      from[lane] = matrix[rows[std::min(lane, count - 1)]];
    for (Pick& pick : picks_) {
      Floats values{};
      for (int lane = 0; lane < kLanes<Floats>; ++lane) values[lane] = from[lane][pick.phase];
      pick.origin = values;
    }
  }

  template <class Of>
  Floats mean(Of&& of) const {
    Floats sum{};
    for (const Pick& pick : picks_) sum += pick.weight * of(pick.origin);
    return sum / total_weight_;
  }

  Floats about(Floats centre) const {
    if (norm_ == Norm::l1) {
      return mean([&](Floats origin) { return Floats(Ints(origin - centre) & INT32_MAX); });
    }
    Floats deviation = mean([&](Floats origin) { return (origin - centre) * (origin - centre); });
    for (int lane = 0; lane < kLanes<Floats>; ++lane) deviation[lane] = std::sqrt(deviation[lane]);
    return deviation;
  }

  // Selection with no sort: each origin time that is still between the brackets, in any lane,
  // is weighed and becomes one of them. Neighbouring nodes agree on most that can be passed over.
  Floats median() const {
    Floats too_early = splat<Floats>(-kInfinity), enough = splat<Floats>(kInfinity);
    for (const Pick& trial : picks_) {
      const Floats time = trial.origin;
      if (!any((time > too_early) & (time < enough))) continue;
      Floats weight{};
      for (const Pick& pick : picks_) weight = pick.origin <= time ? weight + pick.weight : weight;
      const Ints reached = weight >= total_weight_ / 2;
      enough = reached ? smaller(enough, time) : enough;
      too_early = reached ? too_early : larger(too_early, time);
    }
    return enough;
  }

  Norm norm_;
  std::vector<Pick> picks_;
  float total_weight_ = 0, largest_arrival_ = 0;
};

}  // namespace gpuloc
