// Mean powers to the characteristic function `onset`, as gpuloc.signal.features defines it.
// An item is a tile of one row.
#include "team.cuh"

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
// feeds[row][2][most] lists a row's channels and those that it shares its rises with, then -1.
// windows[row] is its short window and its recent one, and then those of P.
// A team has (2 n_levels + 2) spans of floats, where a span is a tile and its windows, and seven
// tiles of doubles.
extern "C" __global__ void onset_rows(
    const float* powers, int n_bands, int length, const int* feeds, int most, const int* windows,
    int n_rows, int long_window, int ahead, int first, int n_samples, int tile, int n_levels,
    double least_background, double recent_factor, double highest_ratio, double ratio_floor,
    double polarisation, float* floats, double* doubles, float* values, unsigned char* live) {
    const int n_tiles = (n_samples + tile - 1) / tile, widest = greatest(long_window, ahead);
    const Index room = long_window + tile + ahead;
    floats += team() * room * (2 * n_levels + 2);
    double *background = doubles + Index(team()) * tile * 7, *lately = background + tile;
    double *now = lately + tile, *ratios = now + tile, *sum = ratios + tile, *counted = sum + tile;
    double* shares = counted + tile;
    const double inverse_factor = 1 / recent_factor, inverse_top = 1 / (1 + ratio_floor);

    EACH_ITEM(item, Index(n_rows) * n_tiles) {
        const Index row = item / n_tiles;
        const int start = item % n_tiles * tile, count = least(tile, n_samples - start);
        const int span = long_window + count + ahead, *own = windows + 4 * row;
        const int* feed = feeds + 2 * most * row;
        const auto powers_of = [=](int channel, int band) {
            return powers + (Index(channel) * n_bands + band) * length + first + start;
        };
        float* sums = floats + 2 * n_levels * room;
        Windows of{{floats, span}, {floats + n_levels * room, span}, sums, sums + room, count, 0};

        EACH(t, count) sum[t] = counted[t] = 0, shares[t] = 1;
        for (int c = 0; c < most && feed[c] >= 0; ++c) {
            for (int band = 0; band < n_bands; ++band) {
                of.load(powers_of(feed[c], band) - long_window, widest);
                of.mean(0, long_window, least_background, background);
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
                    sum[t] += is_finite(ratios[t]) ? clipped(ratios[t], 0.0, highest_ratio) : 0.0;
                    counted[t] += is_finite(ratios[t]) ? 1.0 : 0.0;
                }
            }
        }

        for (int side = 0; side < 2 && feed[most] >= 0; ++side) {
            const Doubling energy{floats, count + own[2]};
            int c = 0;
            meet();
            EACH(i, energy.span) floats[i] = 0;
            for (; c < most && feed[side * most + c] >= 0; ++c) {
                for (int band = 0; band < n_bands; ++band) {
                    const float* from = powers_of(feed[side * most + c], band);
                    EACH(i, energy.span) floats[i] += is_finite(from[i]) ? from[i] : 0.0f;
                }
            }
            EACH(i, energy.span) floats[i] /= float(c);
            energy.build(own[2]);
            energy.add(0, own[2], count, sums);
            if (side) {
                // Short loops let a CPU overlap their turns.
                EACH(t, count) shares[t] = least(1.0, 2 * now[t] / (now[t] + sums[t]));
                EACH(t, count) shares[t] = polarisation * logarithm(shares[t]);
                EACH(t, count) shares[t] = exponential(shares[t]);
            } else {
                EACH(t, count) now[t] = sums[t];
            }
        }

        float* row_values = values + row * n_samples + start;
        unsigned char* row_live = live + row * n_samples + start;
        EACH(t, count) sum[t] = (sum[t] / counted[t] + ratio_floor) * inverse_top;
        EACH(t, count) sum[t] = logarithm(sum[t]);
        EACH(t, count) {
            const double value = float(sum[t]), scaled = value * shares[t];
            row_values[t] = float(counted[t] > 0 ? value > 0 ? scaled : value : 0.0);
        }
        EACH(t, count) row_live[t] = counted[t] > 0;
    }
}
