// Mean powers to the characteristic function `onset`, as gpuloc.signal.features defines it.
// An item is a tile of one row. All arithmetic is in single precision, which a GPU is built for.
#include "warp.cuh"
#include "model.cuh"

union Single {
    float value;
    unsigned bits;
};

SHARED_CODE unsigned bits_of_single(float x) { return Single{x}.bits; }

SHARED_CODE float single_from_bits(unsigned bits) {
    Single single;
    single.bits = bits;
    return single.value;
}

// These are `logarithm` and `exponential` with shorter series. Zero gives about −88.
SHARED_CODE float single_logarithm(float x) {
    constexpr unsigned ROOT_HALF = 0x3f3504f3, ONE = 0x3f800000;
    const unsigned bits = bits_of_single(x) + (ONE - ROOT_HALF);
    const float m = single_from_bits((bits & 0x7fffff) + ROOT_HALF), twos = int(bits >> 23) - 127;
    const float s = (m - 1) / (m + 1), z = s * s;
    const float series = 2 + z * (2.0f / 3 + z * (2.0f / 5 + z * (2.0f / 7 + z * (2.0f / 9))));
    return twos * 0.6931472f + s * series;
}

SHARED_CODE float single_exponential(float x) {
    x = clipped(x, -87.0f, 87.0f);
    const float shifted = x * 1.442695f + 0x1.8p23f, twos = shifted - 0x1.8p23f;
    const float r = x - twos * 0.6931472f;
    const float rest = 1.0f / 6 + r * (1.0f / 24 + r * (1.0f / 120 + r * (1.0f / 720)));
    const float power_of_two = single_from_bits((bits_of_single(shifted) + 127) << 23);
    return (1 + r * (1 + r * (0.5f + r * rest))) * power_of_two;
}

// Loops over a warp's own arrays go on to the end of a cache line, so that a CPU needs only whole
// vectors. What they compute there is never used.
constexpr int LINE = 16;
SHARED_CODE int whole_lines(int count) { return (count + LINE - 1) & -LINE; }

// Sums over 1, 2, 4, ... samples, from which any window is added up as `window_mean` does it.
struct Doubling {
    float* levels;  // [level][room]
    Index room;

    SHARED_CODE void build(int span, int widest) const {
        float* level = levels;
        for (int run = 1; 2 * run <= widest; run *= 2, level += room) {
            meet();
            const float* later = level + run;
            float* above = level + room;
            EACH(i, whole_lines(span - 2 * run + 1)) above[i] = level[i] + later[i];
        }
        meet();
    }

    // Each turn takes in one more level, and the last also scales the sums.
    SHARED_CODE void add(int from, int width, int count, float scale, float* sums) const {
        const float *level = levels + from, *so_far = nullptr;
        for (int run = 1; run <= width; run *= 2, level += room) {
            if (!(width & run)) continue;
            const float factor = 2 * run > width ? scale : 1.0f;
            if (so_far) {
                EACH(t, count) sums[t] = (so_far[t] + level[t]) * factor;
            } else if (run == width) {
                EACH(t, count) sums[t] = level[t] * factor;
            }
            so_far = so_far ? sums : level;
            level += run;
        }
    }
};

// The running windows of a tile of one channel and band.
struct Windows {
    Doubling powers, present;
    float* counts;
    int count;
    bool has_gaps;

    // Tells whether any sample is there.
    SHARED_CODE bool load(const float* from, int span, int widest) {
        float *own = powers.levels, *there = present.levels;
        meet();
        int n_present = 0;
        EACH(i, span) own[i] = is_finite(from[i]) ? from[i] : 0.0f, n_present += is_finite(from[i]);
        n_present = total(lanes(), [=](Index) { return n_present; });
        if (!n_present) return false;
        powers.build(span, widest);
        if ((has_gaps = n_present < span)) {
            EACH(i, span) there[i] = is_finite(from[i]) ? 1.0f : 0.0f;
            present.build(span, widest);
        }
        return true;
    }

    // NaN where under a share of the window is there.
    SHARED_CODE void mean(int from, int width, double share, float* means) const {
        powers.add(from, width, count, has_gaps ? 1.0f : 1.0f / width, means);
        if (has_gaps) {
            const int whole = share * width;
            const float needed = whole + (whole < share * width), nan = single_from_bits(~0u);
            present.add(from, width, count, 1, counts);
            EACH(t, count) means[t] = counts[t] >= needed ? means[t] * (1 / counts[t]) : nan;
        }
    }
};

// powers[channel][band][length]; values and live [row][n_samples], from the column `first` on.
// A warp has 2 n_levels + 12 arrays of floats, each with room for a tile, its windows and two
// more lines. They begin at a line.
extern "C" __global__ void onset_rows(OnsetRows onset, const float* powers, int length, int first,
                                      int n_samples, int tile, int n_levels, int room,
                                      float* floats, float* values, unsigned char* live) {
    const int long_window = onset.long_window, ahead = onset.ahead, most = onset.most_channels;
    const int n_tiles = (n_samples + tile - 1) / tile, widest = greatest(long_window, ahead);
    floats += Index(warp()) * room * (2 * n_levels + 12) + (-Key(floats) / sizeof(float)) % LINE;
    const auto take = [&](Index count) { return (floats += count * room) - count * room; };
    const Doubling levels{take(n_levels), room}, present{take(n_levels), room};
    float *background = take(1), *lately = take(1), *now = take(1), *ratios = take(1);
    float *band_sum = take(1), *band_count = take(1), *energy = take(1), *other_energy = take(1);
    float *sum = take(1), *weights = take(1), *polarised = take(1), *counts = take(1);
    const float recent_factor = onset.recent_factor, inverse_factor = 1 / recent_factor;
    const float highest_ratio = onset.highest_ratio, ratio_floor = onset.ratio_floor;
    const float inverse_level = 1 / (1 + ratio_floor), polarisation = onset.polarisation;

    EACH_ITEM(item, onset.n_rows * n_tiles) {
        const Index row = item / n_tiles;
        const int start = item % n_tiles * tile, n_own = least(tile, n_samples - start);
        const int count = whole_lines(n_own), span = long_window + n_own + ahead;
        const int* own = onset.windows + 4 * row;
        const int* feed = onset.feeds + 2 * most * row;
        const bool is_shared = feed[most] >= 0;
        const auto powers_of = [=](int channel, int band) {
            return powers + (channel * onset.n_bands + band) * length + first + start;
        };
        Windows of{levels, present, counts, count, false};
        bool is_recorded = false;

        EACH(t, count) sum[t] = weights[t] = polarised[t] = 0;
        for (int band = 0; band < onset.n_bands; ++band) {
            const float weight = onset.weights[row * onset.n_bands + band];
            int n_heard = 0;
            for (int c = 0; c < most && feed[c] >= 0; ++c) {
                if (!of.load(powers_of(feed[c], band) - long_window, span, widest)) continue;
                of.mean(0, long_window, onset.least_background, background);
                for (int turn = 0; turn < (own[0] > own[2] ? 2 : 1); ++turn) {
                    const int recent = own[3 - 2 * turn];
                    of.mean(long_window - recent, recent, 0.5, lately);
                    of.mean(long_window, own[2 - 2 * turn], 0.5, now);
                    const auto ratio = [=](Index t) {
                        const float low = lately[t] * inverse_factor;
                        const float held = clipped(background[t], low, recent_factor * lately[t]);
                        return now[t] / (low == low ? held : low);
                    };
                    if (turn) {
                        EACH(t, count) ratios[t] = sqrt(ratio(t)) * sqrt(ratios[t]);
                    } else {
                        EACH(t, count) ratios[t] = ratio(t);
                    }
                }
                if (!n_heard++) {
                    EACH(t, count) band_sum[t] = band_count[t] = 0;
                }
                EACH(t, count) {
                    const bool is_there = is_finite(ratios[t]);
                    band_sum[t] += is_there ? least(ratios[t], highest_ratio) : 0.0f;
                    band_count[t] += is_there ? 1.0f : 0.0f;
                }
            }
            if (!n_heard) continue;
            is_recorded = true;
            if (n_heard > 1) {
                EACH(t, count) band_sum[t] /= greatest(band_count[t], 1.0f);
            }
            EACH(t, count) {
                band_sum[t] *= weight;
                sum[t] += band_sum[t], weights[t] += band_count[t] > 0 ? weight : 0.0f;
            }

            // The share of the band's energy that is on this row's components.
            for (int side = 0; side < 2 && is_shared; ++side) {
                float* added = levels.levels;
                int c = 0;
                meet();
                for (; c < most && feed[side * most + c] >= 0; ++c) {
                    const float* from = powers_of(feed[side * most + c], band);
                    if (!c) {
                        EACH(i, n_own + own[2]) added[i] = is_finite(from[i]) ? from[i] : 0.0f;
                    } else {
                        EACH(i, n_own + own[2]) added[i] += is_finite(from[i]) ? from[i] : 0.0f;
                    }
                }
                levels.build(n_own + own[2], own[2]);
                levels.add(0, own[2], count, 1.0f / c, side ? other_energy : energy);
            }
            if (is_shared) {
                EACH(t, count) {
                    const float share = 2 * energy[t] / (energy[t] + other_energy[t]);
                    polarised[t] += band_sum[t] * least(1.0f, share);
                }
            }
        }

        // Short loops let a CPU overlap their turns.
        if (is_recorded && is_shared) {
            EACH(t, count) polarised[t] = least(1.0f, polarised[t] / sum[t]);
            EACH(t, count) polarised[t] = polarisation * single_logarithm(polarised[t]);
            EACH(t, count) polarised[t] = single_exponential(polarised[t]);
        }
        if (is_recorded) {
            EACH(t, count) sum[t] = (sum[t] / weights[t] + ratio_floor) * inverse_level;
            EACH(t, count) sum[t] = single_logarithm(sum[t]);
        }
        if (is_recorded && is_shared) {
            EACH(t, count) sum[t] *= sum[t] > 0 ? polarised[t] : 1.0f;
        }
        float* row_values = values + row * n_samples + start;
        unsigned char* row_live = live + row * n_samples + start;
        EACH(t, n_own) row_values[t] = weights[t] > 0 ? sum[t] : 0.0f;
        EACH(t, n_own) row_live[t] = weights[t] > 0;
    }
}
