// Exact pruning: bound the image over a cell of nodes, and keep the cell only if it could win.
//
// A bound takes each channel's largest term anywhere in the cell, and combines them in the
// image's own order. Rounding is monotone, so the bound holds in float32 and not just in theory.

typedef unsigned long long Key;

enum { SUM, PRODUCT, SEMBLANCE };

constexpr int LANES = 32, TILE = 128, SAMPLES = TILE / LANES;

// One channel of one cell, whose delays lie in low .. low + spread.
struct alignas(16) Ray {
    int channel, low, spread, closes_group;
};

struct alignas(8) WeightRange {
    float least, greatest;
};

// The greater key has the greater value or, at equal values, the lower node.
__device__ __forceinline__ Key key_of(float value, int node) {
    const unsigned bits = __float_as_uint(value);
    return (Key)(bits >> 31 ? ~bits : bits | 0x80000000u) << 32 | ~(unsigned)(node + 1);
}

__device__ __forceinline__ float positive(float x) { return x < 0.0f ? 0.0f : x; }  // keeps NaN

// The squares of n terms add to at least s * s / n. The margin is twice the rounding of both sums.
__device__ __forceinline__ float semblance_bound(float sum, int n_terms) {
    const float square = positive(sum) * positive(sum), n = n_terms > 0 ? n_terms : 1;
    return square / (square / n + 1.0f) * (1.0f + (n + 8.0f) * 0x1p-21f);
}

// From the running maxima over `span` samples, make those over twice as many. The last `span`
// columns of a row run into the next row, and no bound reads them.
extern "C" __global__ void double_span(const float* narrow, int span, int n_rows, int width,
                                       float* wide) {
    const long long size = (long long)n_rows * width, stride = (long long)gridDim.x * blockDim.x;
    for (long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x; i < size; i += stride) {
        wide[i] = i + span < size ? fmaxf(narrow[i], narrow[i + span]) : narrow[i];
    }
}

// A warp bounds one item, tile * n_cells + cell, and lists the cell's children if any sample
// could beat best[tile][sample]. maxima[k][channel][t] is the largest of 2^k samples from t.
extern "C" __global__ void __launch_bounds__(256)
sift_cells(const float* maxima, int n_channels, int width, const int* starts, const int* items,
           const int* n_items, int condition, int n_cells, const int* lowest_node,
           const int* first_ray, const Ray* rays, const WeightRange* weights,
           const int* first_child, const Key* best, int* kept, int* n_kept) {
    const int lane = threadIdx.x % LANES, warps = blockDim.x / LANES;
    for (int i = blockIdx.x * warps + threadIdx.x / LANES; i < *n_items; i += gridDim.x * warps) {
        const int tile = items[i] / n_cells, cell = items[i] % n_cells;
        const int begin = first_ray[cell], end = first_ray[cell + 1];
        const float* origin = maxima + starts[tile] + lane;

        float sum[SAMPLES], product[SAMPLES];
#pragma unroll
        for (int s = 0; s < SAMPLES; ++s) sum[s] = 0.0f, product[s] = 1.0f;
        for (int r = begin; r < end; ++r) {
            const Ray ray = rays[r];
            const WeightRange weight = weights[r];
            const int k = 31 - __clz(ray.spread + 1);  // two runs of 2^k cover the delays
            const long long row = (long long)k * n_channels + ray.channel;
            const float* early = origin + row * width + ray.low;
            const float* late = early + ray.spread + 1 - (1 << k);
#pragma unroll
            for (int s = 0; s < SAMPLES; ++s) {
                const float top = fmaxf(early[s * LANES], late[s * LANES]);
                sum[s] += (top < 0.0f ? weight.least : weight.greatest) * top;
                if (ray.closes_group) {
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
                                                       : semblance_bound(sum[s], end - begin);
            const bool overflowed = bound != bound;
            could_win |= overflowed ||
                         key_of(bound, lowest_node[cell]) > best[tile * TILE + s * LANES + lane];
        }
        if (!__any_sync(0xffffffffu, could_win)) continue;

        const int first = first_child[cell], count = first_child[cell + 1] - first;
        const int place = __shfl_sync(0xffffffffu, lane == 0 ? atomicAdd(n_kept, count) : 0, 0);
        for (int child = lane; child < count; child += LANES) {
            kept[place + child] = tile * first_child[n_cells] + first + child;
        }
    }
}
