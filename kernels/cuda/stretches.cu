// Filtered stretches of waveform and their amplitudes, as gpuloc.backends.numpy.stretches defines
// them. An item is a stretch, and its lanes share the samples.
#include "warp.cuh"
#include "model.cuh"
#include "fourier.cuh"

struct Extremes {
    double low = 0, high = 0;

    SHARED_CODE Extremes(const double* values, int count) {
        if (count <= 0) return;
        low = -highest(count, [=](Index t) { return -values[t]; });
        high = highest(count, [=](Index t) { return values[t]; });
    }
};

// Fills motions[sample] and readings[stretch][5]. A warp's scratch holds three times the padded
// size of a stretch, and four more.
extern "C" __global__ void filter_stretches(Filtering filtering, Transforms transforms,
                                            double* scratch, int warp_size, double* motions,
                                            double* readings) {
    double* padded = scratch + Index(warp()) * warp_size;
    EACH_ITEM(item, filtering.n_stretches) {
        const int length = filtering.lengths[item], octaves = filtering.octaves[item];
        const double* samples = filtering.samples + filtering.firsts[item];
        double *motion = motions + filtering.firsts[item], *out = readings + 5 * item;
        const double zero = total(length, [=](Index t) { return samples[t] - samples[t]; });
        if (zero != 0) {  // It is NaN.
            EACH(t, length) motion[t] = zero;
            EACH(k, 5) out[k] = zero;
            continue;
        }
        const double first = length ? samples[0] : 0, *end = samples + filtering.levelled[item];
        const int n_last = length - filtering.levelled[item];
        const double rise = total(n_last, [=](Index t) { return end[t] - first; });
        const double slope = rise / greatest(double(n_last) * length, 1.0);
        const double head = 1 / filtering.heads[item], tail = 1 / filtering.tails[item];
        Fourier fourier(transforms, octaves, padded + (Index(1) << octaves));
        EACH(t, length) {
            double cosine, sine;
            const double ramp = least(int(t) * head, (length - int(t)) * tail);
            cosine_and_sine(PI / 2 * least(ramp, 1.0), cosine, sine);
            padded[t] = (samples[t] - first - slope * int(t)) * (sine * sine);
        }
        EACH(t, 2 * fourier.n - length) padded[length + t] = 0;
        fourier.forward(padded);
        const Complex z = fourier.lines;
        const double* real = filtering.transfers + filtering.first_factors[item];
        const double* imaginary = real + fourier.n + 1;
        EACH(k, fourier.n + 1) {
            const double a = z.real[k], b = z.imaginary[k];
            z.real[k] = a * real[k] - b * imaginary[k];
            z.imaginary[k] = a * imaginary[k] + b * real[k];
        }
        fourier.inverse(padded);
        EACH(t, length) motion[t] = padded[t];

        const int* window = filtering.windows + 4 * item;
        const int start = window[0], onset = window[1], stop = window[2], last = window[3];
        const Extremes moved(padded + onset, stop - onset), noise(samples + start, onset - start);
        const Extremes signal(samples + onset, stop - onset), ending(samples + last, length - last);
        const double* quiet = padded + start;
        const double energy = total(onset - start, [=](Index t) { return quiet[t] * quiet[t]; });
        if (leads()) {
            out[0] = greatest(moved.high, -moved.low);
            out[1] = sqrt(energy / greatest(onset - start, 1));
            out[2] = noise.high - noise.low, out[3] = signal.high - signal.low;
            out[4] = ending.low == signal.low || ending.high == signal.high;
        }
    }
}
