// Onsets, as gpuloc.backends.numpy.onsets defines them, in the same steps. An item is a window, and
// its lanes share the samples, the lines of a spectrum or the bands.
#include "warp.cuh"
#include "model.cuh"
#include "fourier.cuh"

constexpr double RAMP = 0.15, HIGHEST = 0.4, LEAST_CYCLES = 1.5;
constexpr double NOISE_PERIODS = 16, FREEDOM_PER_PERIOD = 2, NO_ONSET = 1e300;
constexpr int MOST_BANDS = 64;

// Those of gpuloc.core.onsets. A band's mean and gain reach only the lines within a factor of
// 2^¾ = 1.68 of its centre, which is at line 2 (n_lines − 1) × centre.
struct Bands {
    int count;
    Index n_lines;
    const double *centres, *widths, *means, *log_gains, *phases;

    SHARED_CODE Bands(int octaves, const double* table)
        : count(2 * octaves - 4), n_lines((Index(1) << (octaves - 1)) + 1) {
        centres = table, widths = centres + count, means = widths + count;
        log_gains = means + count * n_lines, phases = log_gains + count * n_lines;
    }

    SHARED_CODE Index first(int band) const {
        return band ? 1.18 * centres[band] * (n_lines - 1) : 0;
    }

    SHARED_CODE Index span(int band) const {
        return least<Index>(3.38 * centres[band] * (n_lines - 1) + 1, n_lines) - first(band);
    }
};

// A warp's scratch: 5 sizes and 4 MOST_BANDS doubles, besides that of its transform.
struct Traces {
    double *steps, *tapered, *power, *first, *second;
    double *noise, *ratios, *weights, *heard;  // [band]

    SHARED_CODE Traces(double* next, Index size) {
        const auto take = [&](Index count) { return (next += count) - count; };
        steps = take(size), tapered = take(size), power = take(size);
        first = take(size), second = take(size);
        noise = take(MOST_BANDS), ratios = take(MOST_BANDS);
        weights = take(MOST_BANDS), heard = take(MOST_BANDS);
    }
};

SHARED_CODE double smooth_step(double x) {
    x = clipped(x, 0.0, 1.0);
    return x * x * (3 - 2 * x);
}

// The first place of the least of some values, which every lane finds for itself.
SHARED_CODE int first_least(const double* values, int count) {
    meet();
    int best = 0;
    double lowest = values[0];
    for (int i = 1; i < count; ++i) {
        if (values[i] < lowest) best = i, lowest = values[i];
    }
    meet();
    return best;
}

// Takes a channel's differences, with a mean square of one, and tells whether it keeps moving.
SHARED_CODE bool take_steps(const double* samples, int length, int flat, double* steps) {
    meet();
    EACH(t, length) steps[t] = samples[t + 1] - samples[t];
    const double squares = total(length, [=](Index t) { return steps[t] * steps[t]; });
    if (!is_finite(squares)) return false;
    if (total(length, [=](Index t) { return steps[t] == 0 ? 1.0 : 0.0; }) >= flat) {
        for (int t = 0, resting = 0; t < length; ++t) {
            resting = samples[t + 1] == samples[t] ? resting + 1 : 0;
            if (resting == flat) return false;
        }
    }
    const double scale = sqrt(length / squares);
    EACH(t, length) steps[t] *= scale;
    return true;
}

// The power in each band of a window that is tapered over a share `edge` at each end.
SHARED_CODE void band_powers(const Traces& traces, Fourier& fourier, const Bands& bands, int start,
                             int stop, double edge, double* powers) {
    double *tapered = traces.tapered, *lines = traces.first;
    const double *steps = traces.steps + start, slope = 1 / (edge * (stop - start));
    const int length = stop - start;
    meet();
    EACH(t, length) tapered[t] = smooth_step(least(int(t) + 0.5, length - 0.5 - int(t)) * slope);
    const double squares = total(length, [=](Index t) { return tapered[t] * tapered[t]; });
    EACH(t, length) tapered[t] *= steps[t];
    EACH(t, 2 * fourier.n - length) tapered[length + t] = 0;
    fourier.forward(tapered);
    const Complex z = fourier.lines;
    EACH(k, bands.n_lines) lines[k] = z.real[k] * z.real[k] + z.imaginary[k] * z.imaginary[k];
    meet();
    for (int band = 0; band < bands.count; ++band) {
        const double *mean = bands.means + band * bands.n_lines + bands.first(band);
        const double* own = lines + bands.first(band);
        const double sum = total(bands.span(band), [=](Index k) { return mean[k] * own[k]; });
        if (leads()) powers[band] = sum / squares;
    }
    meet();
}

// Gives each band its weight in the filter, and tells whether any stands out of the noise.
SHARED_CODE bool weigh_bands(const OnsetSearch& search, const Traces& traces, const Bands& bands,
                             int noise_end, int length) {
    const double wave = length - noise_end, duration = 1 / (1.0 / noise_end + 1 / wave);
    EACH(band, bands.count) {
        const double ratio = traces.ratios[band] /= (traces.noise[band] += 1e-30);
        const double spread = sqrt(2 / (9 * (1 + 2 * bands.widths[band] * duration)));
        const double usual = 1 + search.spectrum_deviations * spread;
        const double rare = 1 + search.heard_deviations * spread;
        const double excess = greatest(ratio - usual * usual * usual, 0.0);
        const double centre = bands.centres[band];
        const bool counts = (centre <= HIGHEST) & (centre * wave / LEAST_CYCLES >= 1);
        traces.weights[band] = counts ? excess / (1 + excess) : 0.0;
        traces.heard[band] = ratio > rare * rare * rare ? traces.weights[band] : 0.0;
    }
    meet();
    double heaviest = 0, heard = 0;
    for (int band = 0; band < bands.count; ++band) {
        heaviest = greatest(heaviest, traces.weights[band]), heard += traces.heard[band];
    }
    meet();
    EACH(band, bands.count) {
        const double cycles = least(bands.centres[band] * wave / LEAST_CYCLES, 1.0);
        const double square = cycles * cycles;
        traces.weights[band] += search.spectrum_floor * heaviest * square * square;
    }
    return heard > 0;
}

// Adds the square of the filtered channel to the window's power.
SHARED_CODE void add_whitened(const Traces& traces, Fourier& fourier, const Bands& bands,
                              int noise_end, int length) {
    double *log_gains = traces.heard, *logs = traces.first, *phases = traces.second;
    double *faded = traces.tapered, *power = traces.power;
    EACH(band, bands.count) {
        log_gains[band] = logarithm((traces.weights[band] + 1e-20) / traces.noise[band]) / 2;
    }
    EACH(k, bands.n_lines) logs[k] = phases[k] = 0;
    for (int band = 0; band < bands.count; ++band) {
        meet();
        const Index first = bands.first(band), row = band * bands.n_lines;
        const double log_gain = log_gains[band], *of_phase = bands.phases + row;
        const double* of_log = bands.log_gains + row + first;
        EACH(k, bands.span(band)) logs[first + k] += log_gain * of_log[k];
        EACH(k, bands.n_lines) phases[k] += log_gain * of_phase[k];
    }
    const double *steps = traces.steps, slope = 1 / (RAMP * noise_end);
    EACH(t, length) faded[t] = steps[t] * smooth_step(int(t) * slope);
    EACH(t, 2 * fourier.n - length) faded[length + t] = 0;
    fourier.forward(faded);
    const Complex z = fourier.lines;
    EACH(k, bands.n_lines) logs[k] = exponential(logs[k]);
    EACH(k, bands.n_lines) {
        double cosine, sine;
        cosine_and_sine(phases[k], cosine, sine);
        const double real = logs[k] * z.real[k], imaginary = logs[k] * z.imaginary[k];
        z.real[k] = real * cosine - imaginary * sine;
        z.imaginary[k] = real * sine + imaginary * cosine;
    }
    fourier.inverse(faded);
    EACH(t, length) power[t] += faded[t] * faded[t];
}

// Gives an onset, its error and its signal-to-noise ratio, unless the power never rises.
SHARED_CODE bool find_onset(const Traces& traces, const double* power, int length, double expected,
                            double reach, double period, int burst, double (&found)[3]) {
    double *sums = traces.steps, *prior = traces.first, *costs = traces.second;
    const int first = greatest(nearest_whole(greatest(expected - reach, period)), 2.0);
    int count = least<int>(nearest_whole(expected + reach), length - burst) + 1 - first;
    if (count < 2) return false;
    meet();
    if (leads()) {
        double sum = sums[0] = 0;
        for (int t = 0; t < length; ++t) sums[t + 1] = sum += power[t];
    }
    meet();
    const double* before = sums + first;
    EACH(i, count) {
        const double offset = 2 * (first + int(i) - expected) / reach;
        prior[i] = offset * offset;
        costs[i] = (before[i] - before[i + burst]) * exponential(-prior[i] / 4);
    }
    const int strongest = first_least(costs, count), stop = first + strongest + burst;
    if (!(before[strongest + burst] > before[strongest])) return false;

    const double whole = sums[stop], floor = 1e-12 * whole / stop;
    const double freedom = least(FREEDOM_PER_PERIOD / period, 1.0);
    count = least(count, strongest + burst / 2);
    EACH(i, count) {
        const double head = first + int(i), rest = stop - head;
        const double early = before[i] / head + floor, late = (whole - before[i]) / rest + floor;
        const double aic = head * logarithm(early) + rest * logarithm(late);
        costs[i] = late > early ? aic * freedom + prior[i] : NO_ONSET;
    }
    const int best = first_least(costs, count), onset = first + best;
    const double lowest = costs[best];
    if (lowest == NO_ONSET) return false;

    double* chances = prior;
    EACH(i, count) chances[i] = exponential(greatest((lowest - costs[i]) / 2, -600.0));
    const double moment =
        total(count, [=](Index i) { return chances[i] * (int(i) - best) * (int(i) - best); });
    const int quiet = greatest<int>(onset - nearest_whole(NOISE_PERIODS * period), 0);
    const double signal = (sums[onset + burst] - sums[onset]) / burst;
    const double noise = (sums[onset] - sums[quiet]) / (onset - quiet);
    found[0] = onset - 0.5;
    found[1] = sqrt(moment / total(count, [=](Index i) { return chances[i]; }) + 1.0 / 12);
    found[2] = signal > 0 ? sqrt(signal / greatest(noise, 1e-12 * signal)) : 0.0;
    return true;
}

// results[window][5] are zeros to begin with. The bands of each number of octaves start at
// first_bands[octaves].
extern "C" __global__ void time_onsets(OnsetSearch search, Transforms transforms,
                                       const double* all_bands, const int* first_bands,
                                       double* scratch, int warp_size, double* results) {
    scratch += Index(warp()) * warp_size;
    EACH_ITEM(window, search.n_windows) {
        const int octaves = search.octaves[window], length = search.lengths[window];
        const double expected = search.expected[window], reach = search.reaches[window];
        const int noise_end = expected - reach, flat = least<int>(search.flat_samples - 1, length);
        const Index size = Index(1) << octaves;
        const Traces traces(scratch, size);
        const Bands bands(octaves, all_bands + first_bands[octaves]);
        Fourier fourier(transforms, octaves, traces.heard + MOST_BANDS);

        double energy = 0, frequency = 0, most_energy = 0;
        int clearest = 0;
        EACH(t, length) traces.power[t] = 0;
        for (int channel = 0; channel < search.counts[window]; ++channel) {
            const double* samples = search.samples + search.firsts[window] + channel * (length + 1);
            if (!take_steps(samples, length, flat, traces.steps)) continue;
            for (int is_wave = 0; is_wave < 2; ++is_wave) {
                band_powers(traces, fourier, bands, is_wave * noise_end, is_wave ? length : noise_end,
                            is_wave ? 0.2 : 0.3, is_wave ? traces.ratios : traces.noise);
            }
            if (!weigh_bands(search, traces, bands, noise_end, length)) continue;
            const auto in_band = [=](Index band) {
                return traces.weights[band] * traces.ratios[band] * bands.widths[band];
            };
            const double own = total(bands.count, in_band);
            frequency += total(bands.count, [=](Index b) { return in_band(b) * bands.centres[b]; });
            energy += own;
            if (own > most_energy) most_energy = own, clearest = channel;
            add_whitened(traces, fourier, bands, noise_end, length);
        }
        if (!(energy > 0 && is_finite(energy))) continue;

        const double period = energy / frequency, wave = search.waves[window];
        const double burst =
            least(greatest(search.burst_periods * period, search.burst_share * wave), wave);
        const int skip = RAMP * noise_end;
        double found[3];
        const bool is_found = find_onset(traces, traces.power + skip, length - skip, expected - skip,
                                         reach, period, greatest(nearest_whole(burst), 2.0), found);
        if (is_found && leads()) {
            double* out = results + 5 * window;
            out[0] = skip + found[0], out[1] = found[1], out[2] = period, out[3] = found[2];
            out[4] = clearest;
        }
    }
}
