// The scatter form: new samples are added to a ring of frames, laid out ring[node][plane][slot].
//
// A plane is one running sum: the terms, their squares, or the terms of one group. Consecutive
// frames of a node are consecutive slots, so the lanes of a warp, which take consecutive
// samples, read and write consecutive words whatever the delay.

#include "common.cuh"

// A sample of `channel` lands `lead` slots ahead of the frame that it finishes.
struct alignas(8) Term {
    int channel, lead;
};

// A ring has at most 2^30 slots, so a sum of two does not overflow.
__device__ __forceinline__ int wrap(int slot, int n_slots) {
    return slot < n_slots ? slot : slot - n_slots;
}

// Add samples[channel][0 .. n_samples], of which the first finishes slot `head`.
//
// One warp owns a node, so there are no atomics. Its terms are sorted by delay, with zero
// weights last: a frame then gets them in order of arrival, however the record is cut up.
extern "C" __global__ void __launch_bounds__(256)
scatter_samples(const float* samples, int n_channels, int n_samples, int n_nodes,
                const Term* terms, const float* weights, const int* plane_of, int condition,
                int n_planes, int n_slots, int head, float* ring) {
    const int lane = threadIdx.x % LANES;
    for (Index node = thread_number() / LANES; node < n_nodes; node += thread_count() / LANES) {
        for (Index j = node * n_channels; j < (node + 1) * n_channels; ++j) {
            const float weight = weights[j];
            if (weight == 0.0f) break;
            const Term term = terms[j];
            const float* row = samples + (Index)term.channel * n_samples;
            float* plane = ring + (node * n_planes + plane_of[term.channel]) * n_slots;
            for (int i = lane; i < n_samples; i += LANES) {
                const int slot = wrap(head + term.lead + i, n_slots);
                const float value = weight * row[i];
                plane[slot] += value;
                if (condition == SEMBLANCE) plane[n_slots + slot] += value * value;
            }
            __syncwarp();  // the next term gives these slots to other lanes
        }
    }
}

// Raise best[i] to the largest key of the frame in slot head + i, and empty it if `finished`.
// If there are `peaks`, each node's is raised to the key of its largest value in these frames.
// Lanes take frames, along x of the grid; warps take nodes, along y.
extern "C" __global__ void __launch_bounds__(256)
reduce_frames(int n_frames, int finished, int first_node, int n_nodes, int condition,
              int n_planes, int n_slots, int head, float* ring, Key* best, Key* peaks) {
    const int frame = blockIdx.x * LANES + threadIdx.x % LANES, warps = blockDim.x / LANES;
    if (frame >= n_frames) return;
    Key top = 0;
    for (Index node = blockIdx.y * warps + threadIdx.x / LANES; node < n_nodes;
         node += gridDim.y * warps) {
        float* sums = ring + node * n_planes * n_slots + wrap(head + frame, n_slots);
        float value = sums[0];
        if (condition == SEMBLANCE) {
            value = positive(value) * positive(value) / (sums[n_slots] + 1.0f);
        } else if (condition == PRODUCT) {
            value = positive(value);
            for (Index p = 1; p < n_planes; ++p) value *= positive(sums[p * n_slots]);
        }
        const Key key = key_of(value, first_node + (int)node);
        if (value == value && key > top) top = key;
        if (peaks && value == value && key > peaks[node]) atomicMax(peaks + node, key);
        for (Index p = 0; finished && p < n_planes; ++p) sums[p * n_slots] = 0.0f;
    }
    if (top > best[frame]) atomicMax(best + frame, top);
}
