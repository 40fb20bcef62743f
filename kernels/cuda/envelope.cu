// Mean powers to envelopes over a fixed noise level, as gpuloc.signal.envelopes defines them.
// An item is a row.
#include "warp.cuh"

// powers[channel][length], NaN in gaps; inverse_noise[channel]; feeds[row][most], ending in -1;
// taper[2 reach + 1]; values and live [row][length - 2 reach].
extern "C" __global__ void envelope_rows(const float* powers, int length,
                                         const double* inverse_noise, const int* feeds, int most,
                                         int n_rows, const double* taper, int reach,
                                         double ratio_floor, float* values, unsigned char* live) {
    const int n_samples = length - 2 * reach;
    EACH_ITEM(row, n_rows) {
        const int* feed = feeds + row * most;
        EACH(t, n_samples) {
            double ratios = 0, counted = 0;
            for (int c = 0; c < most && feed[c] >= 0; ++c) {
                const float* around = powers + Index(feed[c]) * length + t;
                if (!is_finite(around[reach])) continue;
                double sum = 0, weight = 0;
                for (int k = 0; k <= 2 * reach; ++k) {
                    sum += is_finite(around[k]) ? taper[k] * around[k] : 0.0;
                    weight += is_finite(around[k]) ? taper[k] : 0.0;
                }
                ratios += inverse_noise[feed[c]] * sum / weight;
                counted += 1;
            }
            const double ratio = counted > 0 ? ratios / counted : 1.0;
            const double value = logarithm((ratio + ratio_floor) / (1 + ratio_floor));
            values[row * n_samples + t] = float(value);
            live[row * n_samples + t] = counted > 0;
        }
    }
}
