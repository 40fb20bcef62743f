// Exact pruning: bound the image over a cell of nodes, and keep the cell only if it could win.
//
// A bound takes each channel's largest term anywhere in the cell, and combines them in the
// image's own order. Rounding is monotone, so the bound holds in float32 and not just in theory.

#include "common.cuh"

constexpr int SAMPLES = TILE / LANES;

// The squares of n terms add to at least s * s / n. The margin is twice the rounding of both sums.
__device__ __forceinline__ float semblance_bound(float sum, int n_terms) {
    const float square = positive(sum) * positive(sum), n = n_terms > 0 ? n_terms : 1;
    return square / (square / n + 1.0f) * (1.0f + (n + 8.0f) * 0x1p-21f);
}

// From the running maxima over `span` samples, make those over twice as many. The last `span`
// columns of a row run into the next row, and no bound reads them.
extern "C" __global__ void double_span(const float* narrow, int span, int n_rows, int width,
                                       float* wide) {
    const Index size = (Index)n_rows * width;
    for (Index i = thread_number(); i < size; i += thread_count()) {
        wide[i] = i + span < size ? fmaxf(narrow[i], narrow[i + span]) : narrow[i];
    }
}

// A warp bounds one item of a work list, and lists the cell's children if any sample
// could beat best[tile][sample]. maxima[k][channel][t] is the largest of 2^k samples from t.
extern "C" __global__ void __launch_bounds__(256, 4)
sift_cells(const float* maxima, int n_channels, int width, const int* starts, const int* items,
           const int* n_items, int first_item, int stop, int n_cells, int condition,
           const int* lowest_node, const int* n_windows, const Window* windows,
           const WeightRange* weights, const int* first_child, const Key* best, int* kept,
           int* n_kept) {
    const int lane = threadIdx.x % LANES;
    const WorkList work = {items, n_items, n_cells};
    const int n_warps = thread_count() / LANES;
    for (int i = first_item + thread_number() / LANES; i < work.end(stop); i += n_warps) {
        const int tile = work.tile(i), cell = work.cell(i), n_terms = n_windows[cell];
        const float* origin = maxima + starts[tile] + lane;

        float sum[SAMPLES], product[SAMPLES];
#pragma unroll
        for (int s = 0; s < SAMPLES; ++s) sum[s] = 0.0f, product[s] = 1.0f;
        for (int term = 0; term < n_terms; ++term) {
            const Window window = windows[(Index)cell * n_channels + term];
            const WeightRange weight = weights[(Index)cell * n_channels + term];
            const int k = 31 - __clz(window.spread + 1);  // two runs of 2^k cover the delays
            const Index row = (Index)k * n_channels + window.channel;
            const float* early = origin + row * width + window.low;
            const float* late = early + window.spread + 1 - (1 << k);
#pragma unroll
            for (int s = 0; s < SAMPLES; ++s) {
                const float top = fmaxf(early[s * LANES], late[s * LANES]);
                sum[s] += (top < 0.0f ? weight.least : weight.greatest) * top;
                if (window.closes_group) {
                    product[s] *= positive(sum[s]);
                    sum[s] = 0.0f;
                }
            }
        }

        bool could_win = false;
#pragma unroll
        for (int s = 0; s < SAMPLES; ++s) {
            const float bound = condition == SUM       ? sum[s]
                                : condition == PRODUCT ? product[s]
                                                       : semblance_bound(sum[s], n_terms);
            const bool overflowed = bound != bound;
            could_win |= overflowed ||
                         key_of(bound, lowest_node[cell]) > best[tile * TILE + s * LANES + lane];
        }
        if (!__any_sync(ALL_LANES, could_win)) continue;

        const int first = first_child[cell], count = first_child[cell + 1] - first;
        const int place = __shfl_sync(ALL_LANES, lane == 0 ? atomicAdd(n_kept, count) : 0, 0);
        for (int child = lane; child < count; child += LANES) {
            kept[place + child] = tile * first_child[n_cells] + first + child;
        }
    }
}
