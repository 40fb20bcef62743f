// Raw samples to band-passed mean powers, as gpuloc.core.powers defines them. A recursive filter
// cannot be shared out along time, so a thread takes one band of one run.
#include "common.cuh"

constexpr int SECTIONS = 3;

// The samples are in whichever of the first three arrays there is. runs[run][6] and timing[run][2]
// are as PowerRuns.tables gives them. There are no sections if samples are taken as they are.
// `states` gets each state that is wanted. Means go to whichever of floats and doubles
// [channel][band][n_columns] there is.
extern "C" __global__ void mean_powers(const int* whole, const float* single, const double* twice,
                                       const Index* runs, const double* timing, int n_runs,
                                       int n_bands, const double* sections,
                                       const double* first_states, int squarings, int n_columns,
                                       double* states, float* floats, double* doubles) {
    for (Index i = thread_number(); i < (Index)n_runs * n_bands; i += thread_count()) {
        const Index* run = runs + i / n_bands * 6;
        const Index first = run[0], count = run[2], resume = sections ? run[3] : -1;
        const Index place = (run[4] * n_bands + i % n_bands) * n_columns + run[5];
        const double edge = timing[i / n_bands * 2], step = timing[i / n_bands * 2 + 1];
        double c[SECTIONS][5] = {};  // b0, a1, a2 and the state
        if (sections) {
#pragma unroll
            for (int s = 0; s < SECTIONS; ++s) {
                const double* own = sections + ((run[1] * n_bands + i % n_bands) * SECTIONS + s) * 6;
                const double* state = first_states + (i * SECTIONS + s) * 2;
                c[s][0] = own[0], c[s][1] = own[4], c[s][2] = own[5];
                c[s][3] = state[0], c[s][4] = state[1];
            }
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
                    value = whole ? whole[at] : single ? (double)single[at] : twice[at];
                    if (sections) {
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
