// Peaks to the rows that are stacked, as gpuloc.backends.numpy.peaks defines them. An item is a row.
#include "warp.cuh"
#include "model.cuh"

// Ranks each unexplained peak among those in codas, or among the rest. A warp has six widths.
extern "C" __global__ void return_periods(Ranking ranking, double* scratch, double* periods) {
    const Peaks& peaks = ranking.peaks;
    const Index width = peaks.width, length = peaks.length;
    const double *heights = peaks.heights, short_window = ranking.short_window;
    const Flag *live = peaks.live, *in_coda = peaks.in_coda;
    double *kind = scratch + Index(warp()) * width * 6, *power = kind + width;
    double *rarity = power + width, *lower = rarity + width, *higher = lower + width;
    double* weight = higher + width;
    EACH_ITEM(row, peaks.n_rows) {
        const Index at = row * width, samples = row * length;
        const int* order = peaks.rising + at;
        const double coda = total(length, [=](Index t) { return in_coda[samples + t]; });
        const double quiet = total(length, [=](Index t) { return live[samples + t]; }) - coda;
        const double quiet_share = quiet / greatest(quiet + coda, 1.0);
        EACH(k, width) {  // The kinds are 0 for explained, 1 for quiet and 2 for in a coda.
            const Index peak = at + order[k];
            const int t = clipped(nearest_whole(peaks.times[peak]), 0.0, length - 1.0);
            kind[k] = peaks.unexplained[peak] * (1 + in_coda[samples + t]);
            power[k] = heights[peak], periods[peak] = 0;
        }
        EACH(k, width) power[k] = exponential(ranking.sharpness * power[k]);
        const double n_quiet = total(width, [=](Index k) { return kind[k] == 1 ? 1.0 : 0.0; });
        const double n_coda = total(width, [=](Index k) { return kind[k] == 2 ? 1.0 : 0.0; });
        const double missing = coda / greatest(quiet, 1.0) - n_coda / (n_quiet + 1);
        const double hidden = ranking.hidden * greatest(missing, 0.0);
        for (int own = 1; own <= (n_coda > 0 ? 2 : 1); ++own) {
            const double time = own == 1 ? quiet : coda, slight = time / short_window;
            const double count = own == 1 ? n_quiet : n_coda + hidden * n_quiet;
            const double of_quiet = own == 1 ? 1.0 : hidden, of_coda = own - 1;
            EACH(k, width) weight[k] = kind[k] == 1 ? of_quiet : kind[k] == 2 ? of_coda : 0.0;
            meet();
            if (leads()) {
                double below = slight, above = 0;
                for (int k = 0; k < width; ++k) lower[k] = below, below += weight[k] * power[k];
                for (int k = width; k--;) higher[k] = above, above += weight[k];
            }
            meet();
            EACH(k, width) rarity[k] = peaks.ownership[at + order[k]];
            EACH(k, width) {
                const double itself = greatest(weight[k], 1.0);
                rarity[k] /= raised(higher[k], ranking.rank_power) + itself + lower[k] / power[k];
            }
            const double sum = total(width, [=](Index k) { return weight[k] * rarity[k]; });
            const double scale = 1 / greatest(sum + slight / (slight + count + 1) / 2, 1e-9);
            const double longest = own == 1 ? ranking.clear_windows * quiet_share : 0.0;
            EACH(k, width) higher[k] = heights[at + order[k]];
            const double piled = total(width, [=](Index k) { return weight[k] * higher[k]; });
            const double usual = piled / greatest(slight, 1.0);
            EACH(k, width) {
                const double above = higher[k] - usual;
                const double clear = least(exponential(ranking.clear_power * above), longest);
                rarity[k] *= scale * greatest(time, short_window * clear);
            }
            EACH(k, width) {
                if (kind[k] == own) periods[at + order[k]] = rarity[k];
            }
        }
    }
}

// Each peak adds a Gaussian out to four sigmas, which `pad` exceeds by eight. statistics[row] gets
// the mean, the mean square and the means of exp(tilt × row), the last from a histogram and from
// tilted[tilt][n_bins]. A warp has `length + 6 pad` doubles and `n_bins + length` counts.
extern "C" __global__ void stacked_rows(Blurring blurring, int pad, const double* tilted, int n_bins,
                                        double* scratch, int* counts, float* rows,
                                        double* statistics) {
    const Peaks& peaks = blurring.peaks;
    const Index width = peaks.width, length = peaks.length, n_tilts = blurring.n_tilts;
    const double *times = peaks.times, *periods = blurring.periods, steps = blurring.steps;
    double *taps = scratch + warp() * (length + Index(6) * pad) + 1, *blurred = taps + 3 * pad;
    counts += warp() * (n_bins + length);
    int* bins = counts + n_bins;
    EACH_ITEM(row, peaks.n_rows) {
        const double sigma = blurring.sigmas[row], scale = blurring.odds / (sigma * sqrt(2 * PI));
        const int radius = int(4 * sigma) + (int(4 * sigma) < 4 * sigma);
        const int n_taps = (2 * radius + 9) / 8 * 8;  // in whole vectors
        const Flag* is_live = peaks.live + row * length;
        const double n_live = total(length, [=](Index t) { return int(is_live[t]); });
        EACH(j, n_taps + 1) {
            const double offset = int(j) - 1 - radius, z = offset / sigma;
            const double tap = scale * exponential(-0.5 * z * z);
            taps[j - 1] = offset * offset <= double(radius) * radius ? tap : 0.0;
        }
        EACH(t, length + 2 * pad) blurred[t - pad] = 0;
        EACH(bin, n_bins) counts[bin] = 0;
        for (Index peak = row * width; peak < (row + 1) * width && times[peak] < length; ++peak) {
            if (periods[peak] == 0) continue;
            const double time = greatest(times[peak], 0.0);
            const int column = time;
            const double part = periods[peak] * (time - column), early = periods[peak] - part;
            const double late = column + 1 < length ? part : 0.0;
            double* round = blurred + column - radius;
            meet();
            EACH(j, n_taps) round[j] += early * taps[j] + late * taps[j - 1];
        }
        meet();
        EACH(t, length) blurred[t] = logarithm(1 + blurred[t]);
        EACH(t, length) blurred[t] *= is_live[t];
        const double divisor = greatest(n_live, 1.0), step = 1 / steps;
        const double mean = total(length, [=](Index t) { return blurred[t]; }) / divisor;
        float* own = rows + row * length;
        EACH(t, length) own[t] = nearest_whole((blurred[t] - mean) * is_live[t] * steps) * step;
        const double squares = total(length, [=](Index t) { return double(own[t]) * own[t]; });

        const float middle = n_bins / 2 + 0.5f, stretch = blurring.bins;
        EACH(t, length) bins[t] = clipped(int(own[t] * stretch + middle), 0, n_bins - 1);
        for (int t = first_lane(); t < length; t += lanes()) {
            if (is_live[t]) count_one(counts + bins[t]);
        }
        meet();
        int low = 0, high = n_bins;
        const auto is_empty = [=](int first) {
            return !total(LANES, [=](Index i) { return counts[first + i]; });
        };
        while (low < high && is_empty(low)) low += LANES;
        while (low < high && is_empty(high - LANES)) high -= LANES;
        double* out = statistics + row * (2 + n_tilts);
        if (leads()) out[0] = mean, out[1] = squares / divisor;
        for (int tilt = 0; tilt < n_tilts; ++tilt) {
            const double* factors = tilted + tilt * n_bins + low;
            const double sum =
                total(high - low, [=](Index i) { return counts[low + i] * factors[i]; });
            if (leads()) out[2 + tilt] = sum / divisor;
        }
    }
}
