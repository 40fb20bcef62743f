// Lays delays and weights out for the gather kernel, and finds their range in each cell.

#include "common.cuh"

struct alignas(16) Range {
    int low, high;
    float least, greatest;
};

// Delays have 2 or 4 bytes each.
__device__ __forceinline__ int delay_at(const void* delays, int bytes, Index i) {
    return bytes == 2 ? ((const unsigned short*)delays)[i] : ((const int*)delays)[i];
}

__device__ __forceinline__ Range merged(Range one, Range other) {
    return {min(one.low, other.low), max(one.high, other.high), fminf(one.least, other.least),
            fmaxf(one.greatest, other.greatest)};
}

// Copy given[node][channel] of a run of nodes to delays[brick][channel][place], wherever
// nodes[brick][place] is in the run. Weights go likewise, if there are any. A warp takes a place.
extern "C" __global__ void fill_bricks(const void* given, int given_bytes,
                                       const float* given_weights, int first_node, int n_nodes,
                                       int n_channels, int n_bricks, const int* nodes,
                                       void* delays, int bytes, float* weights) {
    for (Index i = thread_number() / LANES; i < (Index)n_bricks * BRICK;
         i += thread_count() / LANES) {
        const Index row = (Index)nodes[i] - first_node;
        if (row < 0 || row >= n_nodes) continue;
        for (int channel = threadIdx.x % LANES; channel < n_channels; channel += LANES) {
            const Index from = row * n_channels + channel;
            const Index to = (i / BRICK * n_channels + channel) * BRICK + i % BRICK;
            const int delay = delay_at(given, given_bytes, from);
            if (bytes == 2) ((unsigned short*)delays)[to] = delay;
            else ((int*)delays)[to] = delay;
            if (weights) weights[to] = given_weights[from];
        }
    }
}

// Write ranges[brick][channel]. A warp takes one.
extern "C" __global__ void brick_ranges(const void* delays, int bytes, const float* weights,
                                        int n_bricks, int n_channels, Range* ranges) {
    for (Index i = thread_number() / LANES; i < (Index)n_bricks * n_channels;
         i += thread_count() / LANES) {
        const auto of_node = [&](Index place) -> Range {
            const int delay = delay_at(delays, bytes, place);
            const float weight = weights ? weights[place] : 1.0f;
            return {delay, delay, weight, weight};
        };
        const Index place = i * BRICK + threadIdx.x % LANES;
        Range range = merged(of_node(place), of_node(place + LANES));
#pragma unroll
        for (int step = LANES / 2; step > 0; step /= 2) {
            range = merged(range, {__shfl_xor_sync(ALL_LANES, range.low, step),
                                   __shfl_xor_sync(ALL_LANES, range.high, step),
                                   __shfl_xor_sync(ALL_LANES, range.least, step),
                                   __shfl_xor_sync(ALL_LANES, range.greatest, step)});
        }
        if (threadIdx.x % LANES == 0) ranges[i] = range;
    }
}

// Write ranges[cell][channel] from those of each cell's children.
extern "C" __global__ void cell_ranges(const Range* children, const int* first_child, int n_cells,
                                       int n_channels, Range* ranges) {
    for (Index i = thread_number(); i < (Index)n_cells * n_channels; i += thread_count()) {
        const Index cell = i / n_channels, channel = i % n_channels;
        Range range = children[(Index)first_child[cell] * n_channels + channel];
        for (Index child = first_child[cell] + 1; child < first_child[cell + 1]; ++child) {
            range = merged(range, children[child * n_channels + channel]);
        }
        ranges[i] = range;
    }
}

// List, in windows[cell], the channels that have weight in a cell or that close a group.
// A warp takes a cell.
extern "C" __global__ void list_windows(const Range* ranges, const int* closes_group, int n_cells,
                                        int n_channels, int* n_windows, Window* windows,
                                        WeightRange* weights) {
    const int lane = threadIdx.x % LANES;
    for (Index cell = thread_number() / LANES; cell < n_cells; cell += thread_count() / LANES) {
        int count = 0;
        for (int channel = lane; channel - lane < n_channels; channel += LANES) {
            const bool exists = channel < n_channels;
            const Range range = exists ? ranges[cell * n_channels + channel] : Range{};
            const int closes = exists ? closes_group[channel] : 0;
            const unsigned listed = __ballot_sync(ALL_LANES, range.greatest > 0.0f || closes);
            if (listed >> lane & 1) {
                const Index to = cell * n_channels + count + __popc(listed & ((1u << lane) - 1));
                windows[to] = {channel, range.low, range.high - range.low, closes};
                weights[to] = {range.least, range.greatest};
            }
            count += __popc(listed);
        }
        if (lane == 0) n_windows[cell] = count;
    }
}

// Copy every step-th column of rows[row][length] to window[row][width], with zeros past the end.
extern "C" __global__ void cut_rows(const float* rows, int n_rows, int length, int first, int step,
                                    int width, float* window) {
    for (Index i = thread_number(); i < (Index)n_rows * width; i += thread_count()) {
        const Index column = first + i % width * step;
        window[i] = column < length ? rows[i / width * length + column] : 0.0f;
    }
}

// Add to counts[row] the set flags of flags[row][length].
extern "C" __global__ void count_flags(const unsigned char* flags, int n_rows, int length,
                                       int* counts) {
    for (Index row = blockIdx.x; row < n_rows; row += gridDim.x) {
        int count = 0;
        for (int t = threadIdx.x; t < length; t += blockDim.x) count += flags[row * length + t];
        atomicAdd(counts + row, count);
    }
}
