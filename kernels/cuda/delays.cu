// Delays made from tables of apparent slowness, with the bits of `fill_nodes` in NumPy.

#include "common.cuh"

// The constants of one station-phase, which mixes two tables.
struct StationPhase {
    double east_m, north_m, shares[2], first_rows[2], added_s;
};

constexpr int OVERFLOWED = 0x7fffffff;

// Write delays[node][station-phase] for a run of the nodes of a box. Or, with no `delays`, widen
// limits[2][station-phase] to hold them. `down2` is [depth][station-phase], and `slowness` is
// [range of a table][depth]; with none, a station-phase's first share is its slowness.
extern "C" __global__ void radial_delays(const double* x_m, const double* y_m, int n_y,
                                         int n_depths, const float* down2,
                                         const StationPhase* phases, int n_phases,
                                         const float* slowness, int n_ranges, double range_step_m,
                                         float period_s, int first_node, int n_nodes, int* delays,
                                         int* limits) {
    for (Index i = thread_number(); i < (Index)n_nodes * n_phases; i += thread_count()) {
        const int node = first_node + i / n_phases, column = i % n_phases, depth = node % n_depths;
        const StationPhase phase = phases[column];
        const double east = x_m[node / n_depths / n_y] - phase.east_m;
        const double north = y_m[node / n_depths % n_y] - phase.north_m;
        const double range2 = east * east + north * north;
        float apparent = phase.shares[0];
        if (slowness) {
            const double position = fmin(fmax(sqrt(range2) / range_step_m, 0.0), n_ranges - 1.0);
            const int cell = min((int)position, n_ranges - 2);
            const double passed = position - cell;
            apparent = 0.0f;
#pragma unroll
            for (int k = 0; k < 4; ++k) {
                const float weight = phase.shares[k / 2] * (k % 2 ? passed : 1 - passed);
                const Index row = (Index)phase.first_rows[k / 2] + cell + k % 2;
                apparent += weight * slowness[row * n_depths + depth];
            }
        }
        const float distance = sqrtf((float)range2 + down2[(Index)depth * n_phases + column]);
        const float samples = rintf((distance * apparent + (float)phase.added_s) / period_s);
        const int delay = samples < 0x1p31f ? (int)fmaxf(samples, 0.0f) : OVERFLOWED;
        if (delays) {
            delays[i] = delay;
        } else {  // limits only widen, so a stale read is safe
            if (delay < limits[column]) atomicMin(limits + column, delay);
            if (delay > limits[n_phases + column]) atomicMax(limits + n_phases + column, delay);
        }
    }
}
