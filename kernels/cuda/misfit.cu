// The misfit of arrival times, a thread a node. Times are laid out times[ray][node], so that a
// warp reads consecutive words. Sums run in ray order, as they do in NumPy.

typedef unsigned long long Key;

constexpr int LANES = 32;

// The picks of one event, seen from one node.
struct Origins {
    const float* times;  // the node's column
    int n_nodes;
    const int* rays;
    const float* arrivals;
    const float* weights;
    int begin, end;

    __device__ float operator[](int pick) const {
        return arrivals[pick] - times[(long long)rays[pick] * n_nodes];
    }
};

// The greater key has the greater value or, at equal values, the lower node.
__device__ __forceinline__ Key key_of(float value, int node) {
    const unsigned bits = __float_as_uint(value);
    return (Key)(bits >> 31 ? ~bits : bits | 0x80000000u) << 32 | ~(unsigned)(node + 1);
}

// Return the earliest origin time with `half` of the weight at or before it. This bisects, and
// moves each end onto an origin time, so it needs no sort and no storage for any number of picks.
__device__ __forceinline__ float weighted_median(const Origins& origins, float half) {
    float low = origins[origins.begin], high = low;
    for (int p = origins.begin + 1; p < origins.end; ++p) {
        const float origin = origins[p];
        low = fminf(low, origin);
        high = fmaxf(high, origin);
    }
    while (low < high) {
        const float middle = 0.5f * low + 0.5f * high;
        const float pivot = low <= middle && middle < high ? middle : low;
        float weight = 0.0f, before = low, after = high;
        for (int p = origins.begin; p < origins.end; ++p) {
            const float origin = origins[p];
            if (origin <= pivot) {
                weight += origins.weights[p];
                before = fmaxf(before, origin);
            } else {
                after = fminf(after, origin);
            }
        }
        if (weight >= half) high = before;
        else low = after;
    }
    return high;
}

// Return sum(w |t - median|) / sum(w) for l1, or else sqrt(sum(w (t - mean)^2) / sum(w)).
__device__ __forceinline__ float misfit_of(const Origins& origins, bool l1) {
    float total = 0.0f, sum = 0.0f, deviation = 0.0f;
    for (int p = origins.begin; p < origins.end; ++p) {
        total += origins.weights[p];
        if (!l1) sum += origins.weights[p] * origins[p];
    }
    const float centre = l1 ? weighted_median(origins, total / 2.0f) : sum / total;
    for (int p = origins.begin; p < origins.end; ++p) {
        const float residual = origins[p] - centre;
        deviation += origins.weights[p] * (l1 ? fabsf(residual) : residual * residual);
    }
    return l1 ? deviation / total : sqrtf(deviation / total);
}

// Raise best[event] to the largest key of minus the misfit. Events run along y of the grid.
extern "C" __global__ void __launch_bounds__(128)
misfit_minimum(const float* times, int first_node, int n_nodes, int l1, int n_events,
               const int* first_pick, const int* rays, const float* arrivals,
               const float* weights, Key* best) {
    const long long node = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    for (int event = blockIdx.y; event < n_events; event += gridDim.y) {
        Key top = 0;
        if (node < n_nodes) {
            const Origins origins = {times + node, n_nodes, rays, arrivals, weights,
                                     first_pick[event], first_pick[event + 1]};
            top = key_of(-misfit_of(origins, l1), first_node + (int)node);
        }
#pragma unroll
        for (int step = LANES / 2; step > 0; step /= 2) {
            const Key other = __shfl_xor_sync(0xffffffffu, top, step);
            if (other > top) top = other;
        }
        if (threadIdx.x % LANES == 0 && top > best[event]) atomicMax(best + event, top);
    }
}

// Write one event's misfit at every node.
extern "C" __global__ void __launch_bounds__(128)
misfit_volume(const float* times, int n_nodes, int l1, int n_picks, const int* rays,
              const float* arrivals, const float* weights, float* volume) {
    const long long node = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (node >= n_nodes) return;
    volume[node] = misfit_of({times + node, n_nodes, rays, arrivals, weights, 0, n_picks}, l1);
}
