// Raw samples to band-passed mean powers, as gpuloc.core.powers defines them. A recursive filter
// cannot be shared out along time, so a thread takes one band of one run.
#include "common.cuh"

constexpr int SECTIONS = 3;

// runs[run][6] is where its samples begin in the array of their type, that type (0 to 2, in the
// order of the arrays), its intervals, the sample at which its state is wanted, its channel and its
// column. timing[run][2] is its edge and step. filters[run][band][section][5] is b0, a1, a2 and the
// state; there are none if samples are taken as they are. states[run][band][section][2] gets the
// wanted state. Means go to whichever of floats and doubles [channel][band][n_columns] there is.
extern "C" __global__ void mean_powers(const int* whole, const float* single, const double* twice,
                                       const Index* runs, const double* timing, int n_runs,
                                       int n_bands, const double* filters, int squarings,
                                       int n_columns, double* states, float* floats,
                                       double* doubles) {
    for (Index i = thread_number(); i < (Index)n_runs * n_bands; i += thread_count()) {
        const Index* run = runs + i / n_bands * 6;
        const Index first = run[0], type = run[1], count = run[2], resume = run[3];
        const Index place = (run[4] * n_bands + i % n_bands) * n_columns + run[5];
        const double edge = timing[i / n_bands * 2], step = timing[i / n_bands * 2 + 1];
        double c[SECTIONS][5] = {};
#pragma unroll
        for (int j = 0; j < 5 * SECTIONS; ++j) {
            if (filters) c[j / 5][j % 5] = filters[5 * SECTIONS * i + j];
        }
        const auto keep_state = [&] {
#pragma unroll
            for (int j = 0; j < 2 * SECTIONS; ++j) {
                states[2 * SECTIONS * i + j] = c[j / 2][3 + j % 2];
            }
        };
        if (!resume) keep_state();

        Index next = 0;
        double value = 0;  // of the sample before `next`
        for (Index k = 0; k < count; ++k) {
            const double low = edge + step * k, high = edge + step * (k + 1);
            double sum = 0;
            for (Index t = low; t < high; ++t) {
                while (next <= t) {
                    const Index at = first + next;
                    value = type == 0 ? whole[at] : type == 1 ? (double)single[at] : twice[at];
                    if (filters) {
#pragma unroll
                        for (int s = 0; s < SECTIONS; ++s) {
                            const double x = c[s][0] * value;
                            value = x + c[s][3];
                            c[s][3] = c[s][4] - c[s][1] * value;
                            c[s][4] = -x - c[s][2] * value;
                        }
                    }
                    if (squarings > 0) value *= value;
                    if (squarings > 1) value *= value;
                    if (++next == resume) keep_state();
                }
                const double share = fmin(t + 1.0, high) - fmax((double)t, low);
                if (share > 0) sum += share * value;
            }
            if (floats) floats[place + k] = sum * (1 / step);
            else doubles[place + k] = sum * (1 / step);
        }
    }
}
