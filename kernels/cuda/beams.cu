// The coherent stack, as gpuloc/core/beams.py defines it, for TENSORS elementary tensors.
//
// A block takes one cell and a tile of origin times, and its warps take the cell's nodes in turn.
// So they read the same patterns and nearly the same samples, which the L1 cache serves. A lane
// keeps TIMES origin times of every beam in registers: each sample that it loads feeds TENSORS
// multiply-adds, and each pattern TIMES.
#include "common.cuh"

constexpr int THREADS = 256, WARPS = THREADS / LANES;
constexpr int TIMES = 8;  // of a lane, LANES apart, so that a warp reads consecutive words
constexpr int ORIGINS = TIMES * LANES;

// Stacks one node at a lane's origin times. In a tile that is not WHOLE, those from `n_left` on
// lie past the end of the traces, and count as zero.
template <bool WHOLE>
__device__ __forceinline__ void stack_node(const float* __restrict__ traces, int n_samples,
                                           const unsigned short* __restrict__ delays,
                                           const float* __restrict__ patterns, int n_rows,
                                           int n_left, float (&energy)[TIMES]) {
    float beam[TIMES][TENSORS] = {};
#pragma unroll 2
    for (int row = 0; row < n_rows; ++row, traces += n_samples, patterns += TENSORS) {
        const float* samples = traces + delays[row];
#pragma unroll
        for (int i = 0; i < TIMES; ++i) {
            const float sample = WHOLE || i * LANES < n_left ? samples[i * LANES] : 0.0f;
#pragma unroll
            for (int k = 0; k < TENSORS; ++k) beam[i][k] = fmaf(patterns[k], sample, beam[i][k]);
        }
    }
#pragma unroll
    for (int i = 0; i < TIMES; ++i) {
        energy[i] = 0.0f;
#pragma unroll
        for (int k = 0; k < TENSORS; ++k) energy[i] = fmaf(beam[i][k], beam[i][k], energy[i]);
    }
}

// Raises keys[origin], in which nodes are numbered from `first_node`, or else writes
// energies[node][origin]. Neighbouring blocks share a tile, whose samples then stay in L2.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
beams(const float* __restrict__ traces, const unsigned short* __restrict__ delays,
      const float* __restrict__ patterns, const int* __restrict__ cell_starts, int n_origins,
      int n_samples, int n_rows, int n_cells, int first_node, Key* keys, float* energies) {
    const int cell = blockIdx.x % n_cells, tile_start = blockIdx.x / n_cells * ORIGINS;
    const int origin = tile_start + threadIdx.x % LANES, n_left = n_origins - origin;
    patterns += (Index)cell * n_rows * TENSORS;
    traces += origin;

    Key best[TIMES] = {};
    const int stop = cell_starts[cell + 1];
    for (int node = cell_starts[cell] + threadIdx.x / LANES; node < stop; node += WARPS) {
        const unsigned short* node_delays = delays + (Index)node * n_rows;
        float energy[TIMES];
        if (tile_start + ORIGINS <= n_origins) {
            stack_node<true>(traces, n_samples, node_delays, patterns, n_rows, n_left, energy);
        } else {
            stack_node<false>(traces, n_samples, node_delays, patterns, n_rows, n_left, energy);
        }
#pragma unroll
        for (int i = 0; i < TIMES; ++i) {
            const Key key = key_of(energy[i], first_node + node);
            if (key > best[i]) best[i] = key;
            if (energies && i * LANES < n_left) {
                energies[(Index)node * n_origins + origin + i * LANES] = energy[i];
            }
        }
    }
#pragma unroll
    for (int i = 0; i < TIMES; ++i) {
        if (keys && i * LANES < n_left) atomicMax(keys + origin + i * LANES, best[i]);
    }
}
