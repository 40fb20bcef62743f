// What all the kernels share. Counts are int; whatever multiplies two of them is an Index.

typedef long long Index;
typedef unsigned long long Key;

enum { SUM, PRODUCT, SEMBLANCE };

[[maybe_unused]] constexpr int LANES = 32, BRICK = 64, TILE = 128;
[[maybe_unused]] constexpr unsigned ALL_LANES = 0xffffffffu;

// What the nodes of a cell read of one channel: their delays lie in low .. low + spread.
struct alignas(16) Window {
    int channel, low, spread, closes_group;
};

struct alignas(8) WeightRange {
    float least, greatest;
};

// The greater key has the greater value or, at equal values, the lower node.
__device__ __forceinline__ Key key_of(float value, int node) {
    const unsigned bits = __float_as_uint(value);
    return (Key)(bits >> 31 ? ~bits : bits | 0x80000000u) << 32 | ~((unsigned)node + 1);
}

__device__ __forceinline__ float positive(float x) { return x < 0.0f ? 0.0f : x; }  // keeps NaN

__device__ __forceinline__ Index thread_number() {
    return (Index)blockIdx.x * blockDim.x + threadIdx.x;
}

__device__ __forceinline__ Index thread_count() { return (Index)gridDim.x * blockDim.x; }

// The pairs of a tile and a cell to visit, as tile * n_cells + cell. With no list, all of them.
struct WorkList {
    const int *items, *n_items;
    int n_cells;

    // A launch takes the list as far as `stop`.
    __device__ int end(int stop) const { return items && *n_items < stop ? *n_items : stop; }
    __device__ int tile(int i) const { return (items ? items[i] : i) / n_cells; }
    __device__ int cell(int i) const { return (items ? items[i] : i) % n_cells; }
};
