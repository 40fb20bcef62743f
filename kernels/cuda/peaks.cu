// The peaks of characteristic functions, as gpuloc.imaging.peaks defines them, and those that
// events explain. An item is a row. Arrays are [row][length] by sample and [row][width] by peak.
#include "team.cuh"

// Flags the samples that top all within `half` of them, and counts them.
extern "C" __global__ void flag_peaks(const float* values, int n_rows, int length, int half,
                                      unsigned char* flags, int* counts) {
    EACH_ITEM(row, n_rows) {
        const float* own = values + row * length;
        unsigned char* is_peak = flags + row * length;
        EACH(t, length) is_peak[t] = own[t] > 0;
        for (int shift = 1; shift <= half; ++shift) {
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

// rivals[row] is the row of its station's other wave, or -1.
// `rising` gets the peaks in order of height. A team has a width of keys.
extern "C" __global__ void list_peaks(
    const float* values, const unsigned char* flags, int n_rows, int length, int width,
    const int* rivals, int short_window, double trailing, double timing, Key* keys,
    double* times, double* heights, double* errors, double* ownership, int* rising,
    unsigned char* unexplained) {
    keys += Index(team()) * width;
    EACH_ITEM(row, n_rows) {
        const float *own = values + row * length, *rival = values + Index(rivals[row]) * length;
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
            if (rivals[row] >= 0) share[k] = rival[t] - height[k];
        }
        EACH(k, width) {
            const double vagueness = short_window / sqrt(0.5 + height[k]);
            time[k] -= trailing * vagueness;
            errors[at + k] = timing * vagueness;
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

// arrivals[row][n_arrivals] explain the peaks from a short window before them to `blind` after,
// among the `n_near` nearest. codas[row][event] are a first column and a stop.
extern "C" __global__ void explain_peaks(
    const double* times, const unsigned char* live, int n_rows, int length, int width,
    const double* arrivals, int n_arrivals, const int* codas, int n_events, int n_near,
    int short_window, double blind, const unsigned char* was_unexplained,
    const unsigned char* was_in_coda, unsigned char* unexplained, unsigned char* in_coda) {
    EACH_ITEM(row, n_rows) {
        const Index peaks = row * width, samples = row * length;
        EACH(k, width) unexplained[peaks + k] = was_unexplained[peaks + k];
        EACH(t, length) in_coda[samples + t] = was_in_coda[samples + t];
        for (int i = 0; i < n_arrivals; ++i) {
            const double arrival = arrivals[row * n_arrivals + i];
            const int first = first_near(times + peaks, width, length, arrival, n_near);
            meet();
            EACH(k, least(n_near, width - first)) {
                const double after = (times[peaks + first + k] - arrival) / short_window;
                if (after >= -1 && after <= blind) unexplained[peaks + first + k] = 0;
            }
        }
        for (int event = 0; event < n_events; ++event) {
            const int* coda = codas + 2 * (row * n_events + event);
            const Index first = samples + coda[0];
            meet();
            EACH(t, least(coda[1], length) - coda[0]) in_coda[first + t] = live[first + t];
        }
    }
}
