// The scatter form. Each node has its own ring of frames and one thread owns it: no atomics.
//
// Time runs along a ring, so a packet of samples goes in by whole vectors. A write that passes
// the ring's end lands in an overhang, which is read as part of the ring's first slots.
#pragma once

#include "memory.hpp"
#include "migration.hpp"
#include "parallel.hpp"

namespace gpuloc {

class Frames {
 public:
  // The delays and weights must outlive this.
  Frames(Migration migration, size_t depth, int threads)
      : migration_(std::move(migration)),
        depth_(depth),
        threads_(threads),
        packet_(std::clamp<size_t>(round_up(depth / 16, kLanes<Floats>), kLanes<Floats>, 128)),
        slots_(depth + packet_),
        ring_size_(slots_ + packet_),
        n_sums_(migration_.group_ends.size() + (migration_.condition == Condition::semblance)),
        rings_(uninitialised<float>(migration_.n_nodes * n_sums_ * ring_size_)) {
    const size_t size = migration_.n_nodes * n_sums_ * ring_size_;
    parallel_runs(size, threads_for(size, threads),
                  [&](Run run) { std::fill_n(&rings_[run.first], run.size(), 0.0f); });
  }

  void push(Matrix<float> samples, float* value, int32_t* node) {
    std::lock_guard lock(in_use_);
    std::vector<float> packet;
    for (size_t done = 0; done < samples.n_columns; done += packet_) {
      const size_t count = std::min(packet_, samples.n_columns - done);
      const size_t padded = round_up(count, kLanes<Floats>);
      packet.assign(samples.n_rows * padded, 0);
      for (size_t channel = 0; channel < samples.n_rows; ++channel) {
        std::copy_n(samples[channel] + done, count, &packet[channel * padded]);
      }
      const Matrix<float> matrix{packet.data(), samples.n_rows, padded};
      reduce(count, &matrix, value + done, node + done);
      oldest_ = (oldest_ + count) % slots_;
    }
  }

  void unfinished(float* value, int32_t* node) {
    std::lock_guard lock(in_use_);
    reduce(depth_ - 1, nullptr, value, node);
  }

 private:
  // Finds the peaks of the oldest frames. If there is a packet, it goes in first and they are
  // cleared.
  void reduce(size_t n_frames, const Matrix<float>* packet, float* value, int32_t* node) {
    const size_t n_vectors = divide_up(n_frames, kLanes<Floats>),
                 padded = n_vectors * kLanes<Floats>;
    const std::vector<Peaks> none(n_vectors, {splat<Floats>(-kInfinity), splat<Ints>(-1)});
    std::vector<Peaks> peaks = none;
    std::mutex merging;
    const double work = double(migration_.n_nodes) * migration_.n_channels * n_vectors * 4;
    parallel_runs(migration_.n_nodes, threads_for(work, threads_), [&](Run nodes) {
      std::vector<Peaks> mine = none;
      std::vector<float> sums(n_sums_ * padded);
      for (size_t n = nodes.first; n < nodes.last; ++n) {
        float* rings = &rings_[n * n_sums_ * ring_size_];
        if (packet) {
          std::visit([&](auto delays) { scatter(delays, n, *packet, rings); }, migration_.delays);
        }
        for (size_t sum = 0; sum < n_sums_; ++sum) {
          read(rings + sum * ring_size_, n_frames, packet, sums.data() + sum * padded);
        }
        for (size_t k = 0; k < n_vectors; ++k) {
          mine[k].offer(combine(&sums[k * kLanes<Floats>], padded), splat<Ints>(n));
        }
      }
      std::lock_guard lock(merging);
      for (size_t k = 0; k < n_vectors; ++k) peaks[k].offer(mine[k].value, mine[k].node);
    });
    for (size_t frame = 0; frame < n_frames; ++frame) {
      value[frame] = peaks[frame / kLanes<Floats>].value[frame % kLanes<Floats>];
      node[frame] = peaks[frame / kLanes<Floats>].node[frame % kLanes<Floats>];
    }
  }

  template <class Delay>
  void scatter(Matrix<Delay> delays, size_t node, Matrix<float> packet, float* ring) const {
    const size_t newest = oldest_ + depth_ - 1, slots = slots_, ring_size = ring_size_;
    const size_t to_next_node = node + 1 < migration_.n_nodes ? n_sums_ * ring_size : 0;
    const float* weights = migration_.weighted() ? migration_.weights[node] : nullptr;
    const bool with_squares = migration_.condition == Condition::semblance;
    size_t channel = 0;
    for (const size_t end : migration_.group_ends) {
      for (; channel < end; ++channel) {
        const float weight = weights ? weights[channel] : 1;
        if (weight == 0) continue;
        const size_t slot = newest - delays[node][channel];
        float* to = ring + (slot < slots ? slot : slot - slots);
        // The next node's delay is nearly the same, and its ring is far out in memory.
        __builtin_prefetch(to + to_next_node + packet.n_columns, 1);
        for (size_t t = 0; t < packet.n_columns; t += kLanes<Floats>) {
          __builtin_prefetch(to + to_next_node + t, 1);
          const Floats term = weight * load<Floats>(packet[channel] + t);
          store(to + t, load<Floats>(to + t) + term);
          if (with_squares)
            store(to + ring_size + t, load<Floats>(to + ring_size + t) + term * term);
        }
      }
      ring += ring_size;
    }
  }

  // Copies the oldest frames of a ring out, in order.
  void read(float* ring, size_t n_frames, bool clear, float* sums) const {
    const size_t before_end = std::min(n_frames, slots_ - oldest_);
    for (const Run run : {Run{oldest_, oldest_ + before_end}, Run{0, n_frames - before_end}}) {
      std::copy_n(ring + run.first, run.size(), sums);
      if (clear) std::fill_n(ring + run.first, run.size(), 0.0f);
      for (size_t slot = run.first; slot < std::min(run.last, packet_); ++slot) {
        sums[slot - run.first] += ring[slots_ + slot];
        if (clear) ring[slots_ + slot] = 0;
      }
      sums += run.size();
    }
  }

  Floats combine(const float* sums, size_t stride) const {
    if (migration_.condition == Condition::sum) return load<Floats>(sums);
    if (migration_.condition == Condition::semblance) {
      return semblance(load<Floats>(sums), load<Floats>(sums + stride));
    }
    Floats product = splat<Floats>(1);
    for (size_t sum = 0; sum < n_sums_; ++sum)
      product *= positive_part(load<Floats>(sums + sum * stride));
    return product;
  }

  const Migration migration_;
  const size_t depth_;
  const int threads_;
  const size_t packet_;  // the most samples that go in at once
  const size_t slots_, ring_size_, n_sums_;
  std::unique_ptr<float[]> rings_;  // (nodes, sums, ring_size)
  size_t oldest_ = 0;
  std::mutex in_use_;
};

}  // namespace gpuloc
