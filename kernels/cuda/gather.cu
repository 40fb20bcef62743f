// The gather form: a block stacks one brick of 64 nodes over one tile of 128 samples.
//
// A warp takes 8 of the nodes and a lane 4 of the samples, so the sums stay in registers. The
// nodes of a brick have nearly the same delays: the window of a channel that they all read is
// copied to shared memory once, while the channels before it are being added.

#include "common.cuh"

#ifndef CONDITION
#define CONDITION 0
#endif
#ifndef WEIGHTED
#define WEIGHTED 0
#endif
#ifndef DELAY_BITS
#define DELAY_BITS 16
#endif

#if DELAY_BITS == 16
typedef unsigned short Delay;
#else
typedef int Delay;
#endif

constexpr int WARPS = 8, NODES = BRICK / WARPS, SAMPLES = TILE / LANES;  // of one thread
constexpr int STAGED_WORDS = 320;  // of one channel; a longer window is read from global memory
constexpr int RESIDENT_BLOCKS = CONDITION == SUM ? 2 : 1;  // two sums need over 128 registers

typedef float Patch[NODES][SAMPLES];

// One channel at the nodes of one warp.
template <class T>
struct alignas(16) OfNodes {
    T node[NODES];
};

// The tables of all bricks: windows[brick][listed], and the others [brick][channel][node].
struct Bricks {
    int n_channels;
    const int* n_windows;
    const Window* windows;
    const Delay* delays;
    const float* weights;
};

// Eight channels in shared memory, each copied there by one warp.
struct Stage {
    unsigned words[WARPS][STAGED_WORDS];
    OfNodes<Delay> delays[WARPS][WARPS];
    OfNodes<float> weights[WEIGHTED ? WARPS : 1][WARPS];
    Window windows[WARPS];
};

__device__ __forceinline__ float minus_infinity() { return __uint_as_float(0xff800000u); }

// The sums of any condition, from words that each hold a float.
struct FloatSums {
    static constexpr int WORDS = SAMPLES;
    Patch sum, second;  // the product so far, or the sum of squares

    __device__ __forceinline__ FloatSums() {
#pragma unroll
        for (int i = 0; i < NODES * SAMPLES; ++i) {
            sum[i / SAMPLES][i % SAMPLES] = 0.0f;
            second[i / SAMPLES][i % SAMPLES] = CONDITION == PRODUCT ? 1.0f : 0.0f;
        }
    }

    // Samples are finite, so a weight of zero adds nothing and needs no branch.
    __device__ __forceinline__ void add(int n, int s, unsigned word, float weight) {
        const float term = WEIGHTED ? weight * __uint_as_float(word) : __uint_as_float(word);
        sum[n][s] += term;
        if (CONDITION == SEMBLANCE) second[n][s] += term * term;
    }

    __device__ __forceinline__ void end_channel(int, bool closes_group) {
        if (CONDITION == PRODUCT && closes_group) {
#pragma unroll
            for (int i = 0; i < NODES * SAMPLES; ++i) {
                second[i / SAMPLES][i % SAMPLES] *= positive(sum[i / SAMPLES][i % SAMPLES]);
                sum[i / SAMPLES][i % SAMPLES] = 0.0f;
            }
        }
    }

    __device__ __forceinline__ float image(int n, int s) const {
        if (CONDITION == SUM) return sum[n][s];
        if (CONDITION == PRODUCT) return second[n][s];
        return positive(sum[n][s]) * positive(sum[n][s]) / (second[n][s] + 1.0f);
    }
};

// The plain sum, from words that each hold two samples as `pair_samples` writes them. One integer
// addition adds both. Four channels fit in the halves of a word; then the upper half is moved out.
struct PairedSums {
    static constexpr int WORDS = SAMPLES / 2, RUN = 4;
    static constexpr int BIAS = 1 << 15;  // keeps the lower half from borrowing from the upper
    int run[NODES][WORDS], upper[NODES][WORDS];
    unsigned whole[NODES][WORDS];  // modulo 2^32

    __device__ __forceinline__ PairedSums() {
#pragma unroll
        for (int i = 0; i < NODES * WORDS; ++i) {
            run[i / WORDS][i % WORDS] = BIAS;
            whole[i / WORDS][i % WORDS] = upper[i / WORDS][i % WORDS] = 0;
        }
    }

    __device__ __forceinline__ void add(int n, int w, unsigned word, float) {
        run[n][w] += (int)word;
    }

    __device__ __forceinline__ void end_channel(int place, bool) {
        if (place % RUN != RUN - 1) return;
#pragma unroll
        for (int i = 0; i < NODES * WORDS; ++i) {
            int& both = run[i / WORDS][i % WORDS];
            whole[i / WORDS][i % WORDS] += both - BIAS;
            upper[i / WORDS][i % WORDS] += both >> 16;
            both = BIAS;
        }
    }

    __device__ __forceinline__ float image(int n, int s) const {
        const int w = s % WORDS, late = upper[n][w] + (run[n][w] >> 16);
        const int early = whole[n][w] + (run[n][w] - BIAS) - ((unsigned)late << 16);
        return (s < WORDS ? early : late) * (1.0f / 256);
    }
};

// From sm_80 on, the copy goes on while the thread does, until `wait_for_copies`.
__device__ __forceinline__ void start_copy(unsigned* shared, const unsigned* global) {
#if __CUDA_ARCH__ >= 800
    const unsigned target = __cvta_generic_to_shared(shared);
    asm volatile("cp.async.ca.shared.global [%0], [%1], 4;" ::"r"(target),
                 "l"(__cvta_generic_to_global(global))
                 : "memory");
#else
    *shared = *global;
#endif
}

__device__ __forceinline__ void wait_for_copies() {
#if __CUDA_ARCH__ >= 800
    asm volatile("cp.async.wait_all;" ::: "memory");
#endif
}

// A warp copies some words.
__device__ __forceinline__ void start_copies(void* shared, const void* global, int n_words) {
#pragma unroll 1
    for (int i = threadIdx.x % LANES; i < n_words; i += LANES) {
        start_copy((unsigned*)shared + i, (const unsigned*)global + i);
    }
}

// `words` is where this lane's first sample would be at a delay of zero.
template <class Sums>
__device__ __forceinline__ void add_channel(const unsigned* words, const OfNodes<Delay> delays,
                                            const OfNodes<float> weights, Sums& sums) {
#pragma unroll
    for (int n = 0; n < NODES; ++n) {
        const unsigned* shifted = words + delays.node[n];
#pragma unroll
        for (int w = 0; w < Sums::WORDS; ++w) sums.add(n, w, shifted[w * LANES], weights.node[n]);
    }
}

// Write this thread's part of the image. Every thread of the block must call it.
template <class Sums>
__device__ __forceinline__ void stack_tile(const unsigned* rows, int width, const Bricks& bricks,
                                           int brick, Stage (&stages)[2], Patch& image) {
    constexpr int TILE_WORDS = Sums::WORDS * LANES, MOST_SPREAD = STAGED_WORDS - TILE_WORDS;
    const int lane = threadIdx.x % LANES, warp = threadIdx.x / LANES;
    const int count = bricks.n_windows[brick];
    const Index first = (Index)brick * bricks.n_channels;

    // A warp reads its next window one stage before it needs it, and so never waits for it.
    Window next = warp < count ? bricks.windows[first + warp] : Window{};
    const auto start_stage = [&](int base) {
        if (base + warp >= count) return;
        Stage& stage = stages[base / WARPS % 2];
        const Index column = (first + next.channel) * BRICK;
        if (lane == 0) stage.windows[warp] = next;
        start_copies(stage.delays[warp], bricks.delays + column, BRICK * sizeof(Delay) / 4);
        if (WEIGHTED) start_copies(stage.weights[warp], bricks.weights + column, BRICK);
        if (next.spread <= MOST_SPREAD) {
            const unsigned* row = rows + (Index)next.channel * width + next.low;
            start_copies(stage.words[warp], row, TILE_WORDS + next.spread);
        }
        if (base + WARPS + warp < count) next = bricks.windows[first + base + WARPS + warp];
    };

    Sums sums;
    __syncthreads();  // the last tile has been read
    start_stage(0);
    for (int base = 0; base < count; base += WARPS) {
        wait_for_copies();
        __syncthreads();  // this stage has come, and the other has been read
        start_stage(base + WARPS);
        const Stage& stage = stages[base / WARPS % 2];
#pragma unroll 1
        for (int i = 0; i < min(WARPS, count - base); ++i) {
            const Window window = stage.windows[i];
            const OfNodes<Delay> delays = stage.delays[i][warp];
            const OfNodes<float> weights = WEIGHTED ? stage.weights[i][warp] : OfNodes<float>{};
            if (window.spread <= MOST_SPREAD) {
                add_channel(stage.words[i] + (lane - window.low), delays, weights, sums);
            } else {
                add_channel(rows + (Index)window.channel * width + lane, delays, weights, sums);
            }
            sums.end_channel(i, window.closes_group);
        }
    }
#pragma unroll
    for (int i = 0; i < NODES * SAMPLES; ++i) {
        image[i / SAMPLES][i % SAMPLES] = sums.image(i / SAMPLES, i % SAMPLES);
    }
}

// Write pairs[c][t] = q[c][t] + 65536 q[c][t + 64], where q is 256 times a sample. Set `is_unfit`
// unless every q is a whole number of at most `largest`.
extern "C" __global__ void pair_samples(const float* samples, int n_rows, int width, int largest,
                                        unsigned* pairs, int* is_unfit) {
    const Index size = (Index)n_rows * width;
    bool fits = true;
    for (Index i = thread_number(); i < size; i += thread_count()) {
        const float early = 256 * samples[i];
        const float late = i + TILE / 2 < size ? 256 * samples[i + TILE / 2] : 0.0f;
        fits &= early == rintf(early) && fabsf(early) <= largest;
        pairs[i] = __float2int_rn(early) + ((unsigned)__float2int_rn(late) << 16);
    }
    if (__any_sync(ALL_LANES, !fits) && threadIdx.x % LANES == 0) atomicOr(is_unfit, 1);
}

// Raise best[tile][sample] to the largest key of each item of a work list. A tile begins at
// column starts[tile] of the samples. The nodes of a brick ascend.
extern "C" __global__ void __launch_bounds__(WARPS * LANES, RESIDENT_BLOCKS)
gather_maximum(const float* samples, const unsigned* pairs, const int* is_unfit, int width,
               const int* starts, const int* items, const int* n_items, int first, int stop,
               int n_bricks, const int* nodes, int n_channels, const int* n_windows,
               const Window* windows, const Delay* delays, const float* weights, Key* best) {
    __shared__ Stage stages[2];
    const int lane = threadIdx.x % LANES, warp = threadIdx.x / LANES;
    const Bricks bricks = {n_channels, n_windows, windows, delays, weights};
    const WorkList work = {items, n_items, n_bricks};
    for (int i = first + blockIdx.x; i < work.end(stop); i += gridDim.x) {
        const int tile = work.tile(i), brick = work.cell(i), start = starts[tile];
        Patch image;
        if (CONDITION == SUM && !WEIGHTED && !*is_unfit) {
            stack_tile<PairedSums>(pairs + start, width, bricks, brick, stages, image);
        } else {
            const unsigned* rows = (const unsigned*)samples + start;
            stack_tile<FloatSums>(rows, width, bricks, brick, stages, image);
        }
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
            const Key key = key_of(top, nodes[(Index)brick * BRICK + warp * NODES + where]);
            Key* held = best + tile * TILE + s * LANES + lane;
            if (key > *held) atomicMax(held, key);  // keys only rise, so a stale read is safe
        }
    }
}

// Write each node's largest value over the first n_samples to peaks[brick][node].
extern "C" __global__ void __launch_bounds__(WARPS * LANES, RESIDENT_BLOCKS)
gather_image(const float* samples, int width, int n_samples, int n_channels, const int* n_windows,
             const Window* windows, const Delay* delays, const float* weights, float* peaks) {
    __shared__ Stage stages[2];
    const int lane = threadIdx.x % LANES, warp = threadIdx.x / LANES, brick = blockIdx.x;
    const Bricks bricks = {n_channels, n_windows, windows, delays, weights};
    float peak = minus_infinity();  // lane n keeps that of node n
    for (int start = 0; start < n_samples; start += TILE) {
        Patch image;
        const unsigned* rows = (const unsigned*)samples + start;
        stack_tile<FloatSums>(rows, width, bricks, brick, stages, image);
#pragma unroll
        for (int n = 0; n < NODES; ++n) {
            float top = minus_infinity();
#pragma unroll
            for (int s = 0; s < SAMPLES; ++s) {
                if (start + s * LANES + lane < n_samples) top = fmaxf(top, image[n][s]);
            }
#pragma unroll
            for (int step = LANES / 2; step > 0; step /= 2) {
                top = fmaxf(top, __shfl_xor_sync(ALL_LANES, top, step));
            }
            if (lane == n) peak = fmaxf(peak, top);
        }
    }
    if (lane < NODES) peaks[(Index)brick * BRICK + warp * NODES + lane] = peak;
}
