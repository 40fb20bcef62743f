// The gather form: a block stacks one brick of 64 nodes over one tile of 128 samples.
//
// A warp takes 8 of the nodes and a lane 4 of the samples, so the sums stay in registers. The
// nodes of a brick have nearly the same delays: the window of a channel that they all read is
// copied to shared memory once.

#ifndef CONDITION
#define CONDITION 0
#endif
#ifndef WEIGHTED
#define WEIGHTED 0
#endif
#ifndef OFFSET_BITS
#define OFFSET_BITS 16
#endif

#if OFFSET_BITS == 16
typedef unsigned short Offset;
#else
typedef int Offset;
#endif
typedef unsigned long long Key;

enum { SUM, PRODUCT, SEMBLANCE };

constexpr int LANES = 32, WARPS = 8, BRICK = 64, TILE = 128;
constexpr int NODES = BRICK / WARPS, SAMPLES = TILE / LANES;  // of one thread
constexpr int WINDOW = 512;  // samples of one channel that shared memory holds
constexpr int RESIDENT_BLOCKS = CONDITION == SUM ? 2 : 1;  // two sums need over 128 registers

// One channel of one brick, whose delays lie in low .. low + spread.
struct alignas(16) Ray {
    int channel, low, spread, closes_group;
};

typedef float Patch[NODES][SAMPLES];

// The greater key has the greater value or, at equal values, the lower node.
__device__ __forceinline__ Key key_of(float value, int node) {
    const unsigned bits = __float_as_uint(value);
    return (Key)(bits >> 31 ? ~bits : bits | 0x80000000u) << 32 | ~(unsigned)(node + 1);
}

__device__ __forceinline__ float minus_infinity() { return __uint_as_float(0xff800000u); }

__device__ __forceinline__ float positive(float x) { return x < 0.0f ? 0.0f : x; }  // keeps NaN

// Add one channel. `second` holds the product so far, or the sum of squares.
__device__ __forceinline__ void add_channel(const float* samples, const int* offsets,
                                            const float* weights, Patch& sum, Patch& second) {
#pragma unroll
    for (int n = 0; n < NODES; ++n) {
        const float weight = WEIGHTED ? weights[n] : 1.0f;
        if (weight == 0.0f) continue;
        const float* shifted = samples + offsets[n];
#pragma unroll
        for (int s = 0; s < SAMPLES; ++s) {
            const float term = WEIGHTED ? weight * shifted[s * LANES] : shifted[s * LANES];
            sum[n][s] += term;
            if (CONDITION == SEMBLANCE) second[n][s] += term * term;
        }
    }
}

__device__ __forceinline__ void close_group(Patch& sum, Patch& product) {
#pragma unroll
    for (int n = 0; n < NODES; ++n) {
#pragma unroll
        for (int s = 0; s < SAMPLES; ++s) {
            product[n][s] *= positive(sum[n][s]);
            sum[n][s] = 0.0f;
        }
    }
}

// Leave this thread's part of the image in `sum`. Every thread of the block must call it.
__device__ __forceinline__ void stack_tile(const float* features, int width, int begin, int end,
                                           const Ray* rays, const Offset* offsets,
                                           const float* weights, Patch& sum) {
    __shared__ float window[WARPS][WINDOW];
    __shared__ __align__(16) int staged_offsets[WARPS][BRICK];
    __shared__ __align__(16) float staged_weights[WARPS][BRICK];
    __shared__ Ray staged_rays[WARPS];
    const int lane = threadIdx.x % LANES, warp = threadIdx.x / LANES;

    Patch second;
#pragma unroll
    for (int n = 0; n < NODES; ++n) {
#pragma unroll
        for (int s = 0; s < SAMPLES; ++s) {
            sum[n][s] = 0.0f;
            second[n][s] = CONDITION == PRODUCT ? 1.0f : 0.0f;
        }
    }

    for (int base = begin; base < end; base += WARPS) {
        __syncthreads();  // the last channels have been read
        if (base + warp < end) {
            const Ray ray = rays[base + warp];
            if (lane == 0) staged_rays[warp] = ray;
            const long long first = (long long)(base + warp) * BRICK;
            for (int n = lane; n < BRICK; n += LANES) {
                staged_offsets[warp][n] = offsets[first + n];
                if (WEIGHTED) staged_weights[warp][n] = weights[first + n];
            }
            if (ray.spread <= WINDOW - TILE) {
                const float* row = features + (long long)ray.channel * width + ray.low;
                for (int i = lane; i < TILE + ray.spread; i += LANES) window[warp][i] = row[i];
            }
        }
        __syncthreads();  // the next channels have been staged
#pragma unroll 1
        for (int r = 0; r < WARPS && base + r < end; ++r) {
            const Ray ray = staged_rays[r];
            const int* my_offsets = staged_offsets[r] + warp * NODES;
            const float* my_weights = staged_weights[r] + warp * NODES;
            if (ray.spread <= WINDOW - TILE) {
                add_channel(window[r] + lane, my_offsets, my_weights, sum, second);
            } else {
                const float* row = features + (long long)ray.channel * width + ray.low;
                add_channel(row + lane, my_offsets, my_weights, sum, second);
            }
            if (CONDITION == PRODUCT && ray.closes_group) close_group(sum, second);
        }
    }

#pragma unroll
    for (int n = 0; n < NODES; ++n) {
#pragma unroll
        for (int s = 0; s < SAMPLES; ++s) {
            const float total = positive(sum[n][s]);
            if (CONDITION == PRODUCT) sum[n][s] = second[n][s];
            if (CONDITION == SEMBLANCE) sum[n][s] = total * total / (second[n][s] + 1.0f);
        }
    }
}

// Raise best[tile][sample] to the largest key of each listed item, tile * n_bricks + brick.
// A tile begins at column starts[tile] of the features. The nodes of a brick ascend.
extern "C" __global__ void __launch_bounds__(WARPS * LANES, RESIDENT_BLOCKS)
gather_maximum(const float* features, int width, const int* starts, const int* items,
               const int* n_items, int n_bricks, const int* nodes, const int* first_ray,
               const Ray* rays, const Offset* offsets, const float* weights, Key* best) {
    const int lane = threadIdx.x % LANES, warp = threadIdx.x / LANES;
    for (int i = blockIdx.x; i < *n_items; i += gridDim.x) {
        const int tile = items[i] / n_bricks, brick = items[i] % n_bricks;
        Patch image;
        stack_tile(features + starts[tile], width, first_ray[brick], first_ray[brick + 1], rays,
                   offsets, weights, image);
#pragma unroll
        for (int s = 0; s < SAMPLES; ++s) {
            float top = minus_infinity();
            int where = 0;
#pragma unroll
            for (int n = 0; n < NODES; ++n) {
                if (image[n][s] > top) {
                    top = image[n][s];
                    where = n;
                }
            }
            const Key key = key_of(top, nodes[(long long)brick * BRICK + warp * NODES + where]);
            Key* held = best + tile * TILE + s * LANES + lane;
            if (key > *held) atomicMax(held, key);  // keys only rise, so a stale read is safe
        }
    }
}

// Write each node's largest value over the first n_samples to peaks[brick][node].
extern "C" __global__ void __launch_bounds__(WARPS * LANES, RESIDENT_BLOCKS)
gather_image(const float* features, int width, int n_samples, const int* first_ray,
             const Ray* rays, const Offset* offsets, const float* weights, float* peaks) {
    const int lane = threadIdx.x % LANES, warp = threadIdx.x / LANES, brick = blockIdx.x;
    float peak = minus_infinity();  // lane n keeps that of node n
    for (int start = 0; start < n_samples; start += TILE) {
        Patch image;
        stack_tile(features + start, width, first_ray[brick], first_ray[brick + 1], rays, offsets,
                   weights, image);
#pragma unroll
        for (int n = 0; n < NODES; ++n) {
            float top = minus_infinity();
#pragma unroll
            for (int s = 0; s < SAMPLES; ++s) {
                if (start + s * LANES + lane < n_samples) top = fmaxf(top, image[n][s]);
            }
#pragma unroll
            for (int step = LANES / 2; step > 0; step /= 2) {
                top = fmaxf(top, __shfl_xor_sync(0xffffffffu, top, step));
            }
            if (lane == n) peak = fmaxf(peak, top);
        }
    }
    if (lane < NODES) peaks[(long long)brick * BRICK + warp * NODES + lane] = peak;
}
