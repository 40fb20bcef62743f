// The misfit of arrival times, a thread a node. Times are laid out times[station-phase][node], so
// that a warp reads consecutive words. Sums run in the order of the picks, as they do in NumPy.

#include "common.cuh"

// The picks of one event, seen from one node.
struct Origins {
    const float* times;  // the node's column
    int n_nodes;
    const int* phases;
    const float* arrivals;
    const float* weights;
    int begin, end;

    __device__ float operator[](int pick) const {
        return arrivals[pick] - times[(Index)phases[pick] * n_nodes];
    }
};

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
               const int* first_pick, const int* phases, const float* arrivals,
               const float* weights, Key* best) {
    const Index node = thread_number();
    for (Index event = blockIdx.y; event < n_events; event += gridDim.y) {
        Key top = 0;
        if (node < n_nodes) {
            const Origins origins = {times + node, n_nodes, phases, arrivals, weights,
                                     first_pick[event], first_pick[event + 1]};
            top = key_of(-misfit_of(origins, l1), first_node + (int)node);
        }
#pragma unroll
        for (int step = LANES / 2; step > 0; step /= 2) {
            const Key other = __shfl_xor_sync(ALL_LANES, top, step);
            if (other > top) top = other;
        }
        if (threadIdx.x % LANES == 0 && top > best[event]) atomicMax(best + event, top);
    }
}

// Write one event's misfit at every node.
extern "C" __global__ void __launch_bounds__(128)
misfit_volume(const float* times, int n_nodes, int l1, int n_picks, const int* phases,
              const float* arrivals, const float* weights, float* volume) {
    const Index node = thread_number();
    if (node >= n_nodes) return;
    volume[node] = misfit_of({times + node, n_nodes, phases, arrivals, weights, 0, n_picks}, l1);
}
