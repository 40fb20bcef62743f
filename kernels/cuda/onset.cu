// Mean powers to the characteristic function `onset`, as gpuloc.signal.features defines it.
// An item is a tile of one row.
#include "team.cuh"
#include "model.cuh"

// Sums over 1, 2, 4, ... samples, from which any window is added up as `window_mean` does it.
struct Doubling {
    float* levels;  // [level][span]
    int span;

    SHARED_CODE void build(int widest) const {
        float* level = levels;
        for (int run = 1; 2 * run <= widest; run *= 2, level += span) {
            meet();
            EACH(i, span - 2 * run + 1) level[span + i] = level[i] + level[i + run];
        }
        meet();
    }

    SHARED_CODE void add(int from, int width, int count, float* sums) const {
        EACH(t, count) sums[t] = 0;
        const float* level = levels;
        for (int run = 1; run <= width; run *= 2, level += span) {
            if (!(width & run)) continue;
            EACH(t, count) sums[t] += level[from + t];
            from += run;
        }
    }
};

// The running windows of a tile of one channel and band.
struct Windows {
    Doubling powers, present;
    float *sums, *counts;
    int count;
    bool has_gaps;

    SHARED_CODE void load(const float* from, int widest) {
        float *own = powers.levels, *there = present.levels;
        meet();
        EACH(i, powers.span) {
            there[i] = is_finite(from[i]) ? 1.0f : 0.0f;
            own[i] = is_finite(from[i]) ? from[i] : 0.0f;
        }
        has_gaps = total(powers.span, [=](Index i) { return there[i]; }) < powers.span;
        powers.build(widest);
        if (has_gaps) present.build(widest);
    }

    // NaN where under a share of the window is there.
    SHARED_CODE void mean(int from, int width, double share, double* means) const {
        const double needed = share * width, inverse = 1.0 / width, nan = from_bits(~Key(0));
        powers.add(from, width, count, sums);
        if (has_gaps) {
            present.add(from, width, count, counts);
            EACH(t, count) means[t] = counts[t] >= needed ? sums[t] * (1.0 / counts[t]) : nan;
        } else {
            EACH(t, count) means[t] = sums[t] * inverse;
        }
    }
};

// powers[channel][band][length]; values and live [row][n_samples], from the column `first` on.
// A team has (2 n_levels + 2) spans of floats, where a span is a tile and its windows, and eleven
// tiles of doubles.
extern "C" __global__ void onset_rows(OnsetRows onset, const float* powers, int length, int first,
                                      int n_samples, int tile, int n_levels, float* floats,
                                      double* doubles, float* values, unsigned char* live) {
    const int long_window = onset.long_window, ahead = onset.ahead, most = onset.most_channels;
    const int n_tiles = (n_samples + tile - 1) / tile, widest = greatest(long_window, ahead);
    const Index room = long_window + tile + ahead;
    floats += team() * room * (2 * n_levels + 2);
    double* next = doubles + Index(team()) * tile * 11;
    const auto take = [&] { return (next += tile) - tile; };
    double *background = take(), *lately = take(), *now = take(), *ratios = take();
    double *band_sum = take(), *band_count = take(), *energy = take(), *other_energy = take();
    double *sum = take(), *weights = take(), *polarised = take();
    const double recent_factor = onset.recent_factor, inverse_factor = 1 / recent_factor;
    const double highest_ratio = onset.highest_ratio, ratio_floor = onset.ratio_floor;

    EACH_ITEM(item, onset.n_rows * n_tiles) {
        const Index row = item / n_tiles;
        const int start = item % n_tiles * tile, count = least(tile, n_samples - start);
        const int span = long_window + count + ahead, *own = onset.windows + 4 * row;
        const int* feed = onset.feeds + 2 * most * row;
        const bool is_shared = feed[most] >= 0;
        const auto powers_of = [=](int channel, int band) {
            return powers + (channel * onset.n_bands + band) * length + first + start;
        };
        float* sums = floats + 2 * n_levels * room;
        Windows of{{floats, span}, {floats + n_levels * room, span}, sums, sums + room, count, 0};

        EACH(t, count) sum[t] = weights[t] = polarised[t] = 0;
        for (int band = 0; band < onset.n_bands; ++band) {
            const double weight = onset.weights[row * onset.n_bands + band];
            EACH(t, count) band_sum[t] = band_count[t] = 0;
            for (int c = 0; c < most && feed[c] >= 0; ++c) {
                of.load(powers_of(feed[c], band) - long_window, widest);
                of.mean(0, long_window, onset.least_background, background);
                for (int turn = 0; turn < (own[0] > own[2] ? 2 : 1); ++turn) {
                    const int recent = own[3 - 2 * turn];
                    of.mean(long_window - recent, recent, 0.5, lately);
                    of.mean(long_window, own[2 - 2 * turn], 0.5, now);
                    double* ratio = turn ? now : ratios;
                    EACH(t, count) {
                        const double low = lately[t] * inverse_factor;
                        const double held = clipped(background[t], low, recent_factor * lately[t]);
                        ratio[t] = now[t] / (low == low ? held : low);
                    }
                    if (turn) {
                        EACH(t, count) ratios[t] = sqrt(now[t] * ratios[t]);
                    }
                }
                EACH(t, count) {
                    const bool is_there = is_finite(ratios[t]);
                    band_sum[t] += is_there ? clipped(ratios[t], 0.0, highest_ratio) : 0.0;
                    band_count[t] += is_there ? 1.0 : 0.0;
                }
            }
            EACH(t, count) {
                band_sum[t] *= weight / greatest(band_count[t], 1.0);
                sum[t] += band_sum[t], weights[t] += band_count[t] > 0 ? weight : 0.0;
            }

            // The share of the band's energy that is on this row's components.
            for (int side = 0; side < 2 && is_shared; ++side) {
                const Doubling levels{floats, count + own[2]};
                double* mean = side ? other_energy : energy;
                int c = 0;
                meet();
                EACH(i, levels.span) floats[i] = 0;
                for (; c < most && feed[side * most + c] >= 0; ++c) {
                    const float* from = powers_of(feed[side * most + c], band);
                    EACH(i, levels.span) floats[i] += is_finite(from[i]) ? from[i] : 0.0f;
                }
                EACH(i, levels.span) floats[i] /= float(c);
                levels.build(own[2]);
                levels.add(0, own[2], count, sums);
                EACH(t, count) mean[t] = sums[t];
            }
            if (is_shared) {
                EACH(t, count) {
                    const double share = 2 * energy[t] / (energy[t] + other_energy[t]);
                    polarised[t] += band_sum[t] * least(1.0, share);
                }
            }
        }

        // Short loops let a CPU overlap their turns.
        if (is_shared) {
            EACH(t, count) polarised[t] = least(1.0, polarised[t] / sum[t]);
            EACH(t, count) polarised[t] = onset.polarisation * logarithm(polarised[t]);
            EACH(t, count) polarised[t] = exponential(polarised[t]);
        } else {
            EACH(t, count) polarised[t] = 1;
        }
        float* row_values = values + row * n_samples + start;
        unsigned char* row_live = live + row * n_samples + start;
        EACH(t, count) sum[t] = (sum[t] / weights[t] + ratio_floor) / (1 + ratio_floor);
        EACH(t, count) sum[t] = logarithm(sum[t]);
        EACH(t, count) {
            const double value = float(sum[t]), scaled = value * polarised[t];
            row_values[t] = float(weights[t] > 0 ? value > 0 ? scaled : value : 0.0);
        }
        EACH(t, count) row_live[t] = weights[t] > 0;
    }
}
