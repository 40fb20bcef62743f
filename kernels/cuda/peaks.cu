// The peaks of characteristic functions, as gpuloc.backends.numpy.peaks defines them, and those
// that events explain. An item is a row.
#include "warp.cuh"
#include "model.cuh"

// Flags the samples that top all within a half width of them, and counts them.
extern "C" __global__ void flag_peaks(PeakSearch search, unsigned char* flags, int* counts) {
    const Index length = search.length;
    EACH_ITEM(row, search.n_rows) {
        const float* own = search.values + row * length;
        unsigned char* is_peak = flags + row * length;
        EACH(t, length) is_peak[t] = own[t] > 0;
        for (int shift = 1; shift <= search.half_width; ++shift) {
            meet();
            EACH(t, length - shift) is_peak[t] &= own[t] >= own[t + shift];
            meet();
            EACH(t, length - shift) is_peak[t + shift] &= own[t + shift] > own[t];
        }
        meet();
        const int count = total(length, [=](Index t) { return is_peak[t]; });
        if (leads()) counts[row] = count;
    }
}

// Fills the arrays [row][width] of Peaks. A warp has a width of keys.
extern "C" __global__ void list_peaks(PeakSearch search, const unsigned char* flags, int width,
                                      Key* keys, double* times, double* heights, double* errors,
                                      double* ownership, int* rising, unsigned char* unexplained) {
    const Index length = search.length;
    keys += Index(warp()) * width;
    EACH_ITEM(row, search.n_rows) {
        const float* own = search.values + row * length;
        const Index other_wave = search.other_wave[row];
        const double lag = search.lags[row];
        const Index at = row * width;
        double *time = times + at, *height = heights + at, *share = ownership + at;
        int* columns = rising + at;
        const int count = list_set(flags + row * length, length, columns);
        meet();
        EACH(k, width) {
            time[k] = 4.0 * length, height[k] = 0, share[k] = -700;
            if (k >= count) continue;
            const int t = columns[k];
            const double before = t ? own[t - 1] : 0, after = t + 1 < length ? own[t + 1] : 0;
            height[k] = own[t];
            time[k] = t + (before - after) / (2 * (before - 2 * height[k] + after));
            if (other_wave >= 0) share[k] = search.values[other_wave * length + t] - height[k];
        }
        EACH(k, width) {
            const double vagueness = search.short_window / sqrt(search.faint_height + height[k]);
            time[k] -= search.faint_lag * vagueness + lag;
            errors[at + k] = search.timing * vagueness;
            share[k] = 1 / (1 + exponential(share[k]));
            keys[k] = bits_of(height[k]) | k;  // A height is a float, so its low 29 bits are free.
        }
        EACH(k, width) unexplained[at + k] = k < count;
        meet();
        for (int k = 1; leads() && k < width; ++k) time[k] = greatest(time[k], time[k - 1]);
        sort_keys(keys, width);
        EACH(k, width) columns[k] = keys[k] & ((1 << 29) - 1);
    }
}

// Copies what is unexplained and in codas, with the changes that some events make.
extern "C" __global__ void subtract(Subtraction events, unsigned char* unexplained,
                                    unsigned char* in_coda) {
    const Peaks& peaks = events.peaks;
    EACH_ITEM(row, peaks.n_rows) {
        const Index first_peak = row * peaks.width, first_sample = row * peaks.length;
        const double* times = peaks.times + first_peak;
        EACH(k, peaks.width) unexplained[first_peak + k] = peaks.unexplained[first_peak + k];
        EACH(t, peaks.length) in_coda[first_sample + t] = peaks.in_coda[first_sample + t];
        for (int i = 0; i < events.n_arrivals; ++i) {
            const double arrival = events.arrivals[row * events.n_arrivals + i];
            const int first = first_near(times, peaks.width, peaks.length, arrival, NEAR_PEAKS);
            meet();
            EACH(k, least<Index>(NEAR_PEAKS, peaks.width - first)) {
                const double lag = times[first + k] - arrival;
                if (lag >= -events.before && lag <= events.after) {
                    unexplained[first_peak + first + k] = 0;
                }
            }
        }
        for (int event = 0; event < events.n_events; ++event) {
            const int* coda = events.codas + 2 * (row * events.n_events + event);
            const Index first = first_sample + coda[0];
            meet();
            EACH(t, coda[1] - coda[0]) in_coda[first + t] = peaks.live[first + t];
        }
    }
}
