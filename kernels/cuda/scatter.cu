// The scatter form: new samples are added to a ring of frames, laid out ring[node][plane][slot].
//
// A plane is one running sum: the terms, their squares, or the terms of one group. Consecutive
// frames of a node are consecutive slots, so the lanes of a warp, which take consecutive
// samples, read and write consecutive words whatever the delay.

typedef unsigned long long Key;

enum { SUM, PRODUCT, SEMBLANCE };

constexpr int LANES = 32;

// A sample of `channel` lands `lead` slots ahead of the frame that it finishes.
struct alignas(8) Term {
    int channel, lead;
};

// The greater key has the greater value or, at equal values, the lower node.
__device__ __forceinline__ Key key_of(float value, int node) {
    const unsigned bits = __float_as_uint(value);
    return (Key)(bits >> 31 ? ~bits : bits | 0x80000000u) << 32 | ~(unsigned)(node + 1);
}

__device__ __forceinline__ float positive(float x) { return x < 0.0f ? 0.0f : x; }  // keeps NaN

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
    const int lane = threadIdx.x % LANES, warps = blockDim.x / LANES;
    for (long long node = blockIdx.x * warps + threadIdx.x / LANES; node < n_nodes;
         node += gridDim.x * warps) {
        for (long long j = node * n_channels; j < (node + 1) * n_channels; ++j) {
            const float weight = weights[j];
            if (weight == 0.0f) break;
            const Term term = terms[j];
            const float* row = samples + (long long)term.channel * n_samples;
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
// Lanes take frames, along x of the grid; warps take nodes, along y.
extern "C" __global__ void __launch_bounds__(256)
reduce_frames(int n_frames, int finished, int first_node, int n_nodes, int condition,
              int n_planes, int n_slots, int head, float* ring, Key* best) {
    const int frame = blockIdx.x * LANES + threadIdx.x % LANES, warps = blockDim.x / LANES;
    if (frame >= n_frames) return;
    Key top = 0;
    for (long long node = blockIdx.y * warps + threadIdx.x / LANES; node < n_nodes;
         node += gridDim.y * warps) {
        float* sums = ring + node * n_planes * n_slots + wrap(head + frame, n_slots);
        float value = sums[0];
        if (condition == SEMBLANCE) {
            value = positive(value) * positive(value) / (sums[n_slots] + 1.0f);
        } else if (condition == PRODUCT) {
            value = positive(value);
            for (long long p = 1; p < n_planes; ++p) value *= positive(sums[p * n_slots]);
        }
        const Key key = key_of(value, first_node + (int)node);
        if (value == value && key > top) top = key;
        for (long long p = 0; finished && p < n_planes; ++p) sums[p * n_slots] = 0.0f;
    }
    if (top > best[frame]) atomicMax(best + frame, top);
}
