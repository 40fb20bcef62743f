// The likelihood of one event's candidate arrivals, as gpuloc.backends.numpy.arrivals defines it.
// The lanes share the rows.
#include "warp.cuh"
#include "model.cuh"

// x to a power from 1 to 7.
SHARED_CODE double whole_power(double x, int power) {
    const double square = x * x;
    return (power & 1 ? x : 1.0) * (power & 2 ? square : 1.0) * (power & 4 ? square * square : 1.0);
}

// The inverses of three numbers, for one division.
SHARED_CODE void invert_three(double* x) {
    const double pair = x[0] * x[1], whole = 1 / (pair * x[2]), of_pair = whole * x[2], first = x[0];
    x[0] = of_pair * x[1], x[1] = of_pair * first, x[2] = whole * pair;
}

constexpr int TILE_ROWS = 256;

// For each row of a tile: the likelihood ratio, and its parts of the curvature and the slope in
// origin time.
SHARED_CODE void weigh_rows(const Evidence& evidence, int power, Index tile, int count,
                            const double* time_s, double origin, double blur_m, double* ratios) {
    static_assert(NEAR_PEAKS % 3 == 0, "inverses are taken by threes");
    const Index n = evidence.n_rows;
    const double *times = evidence.times + tile, *variances = evidence.variances + tile;
    const double *heights = evidence.heights + tile, *slownesses = evidence.slownesses + tile;
    const double tails = 2 * power - 1, rate_hz = 1 / evidence.period_s;
    const double* shares = evidence.shares + tile;
    double *weights = ratios + TILE_ROWS, *slopes = weights + TILE_ROWS;
    EACH(r, count) {
        const double blur = blur_m * slownesses[r], arrival = time_s[tile + r] * rate_hz + origin;
        double ratio = 1, weight = 0, slope = 0;
        UNROLL for (int first = 0; first < NEAR_PEAKS; first += 3) {
            double width[3], residual[3], inverse[3];
            UNROLL for (int k = 0; k < 3; ++k) {
                width[k] = tails * (variances[(first + k) * n + r] + blur * blur);
                residual[k] = times[(first + k) * n + r] - arrival;
                inverse[k] = width[k] + residual[k] * residual[k];
            }
            invert_three(inverse);
            UNROLL for (int k = 0; k < 3; ++k) {
                const double nearness = width[k] * inverse[k];
                const double term = heights[(first + k) * n + r] * whole_power(nearness, power);
                ratio += term, weight += term * inverse[k], slope += term * inverse[k] * residual[k];
            }
        }
        const double share = shares[r] / ratio;
        ratios[r] = ratio, weights[r] = weight * share, slopes[r] = slope * share;
    }
}

// The sums over one point's rows.
struct Sums {
    double origin, slope, weight, logs;
};

// points[point][4] have their blurs last, and times_s[point][row] are from them. results[2][point]
// gets the log-likelihoods and the origin times. An item is a group of points, which take each tile
// of rows in turn while it is in the cache. A warp has 3 TILE_ROWS + 4 group doubles.
extern "C" __global__ void weigh_points(Evidence evidence, int n_points, int group,
                                        const double* points, const double* times_s,
                                        double* scratch, double* results) {
    const Index n = evidence.n_rows;
    const int power = evidence.tail_power;
    double* ratios = scratch + warp() * Index(3 * TILE_ROWS + 4 * group);
    const double *weights = ratios + TILE_ROWS, *slopes = weights + TILE_ROWS;
    Sums* sums = reinterpret_cast<Sums*>(ratios + 3 * TILE_ROWS);
    EACH_ITEM(item, (n_points + group - 1) / group) {
        const Index first = item * group, count = least<Index>(group, n_points - first);
        for (Index k = 0; k < count; ++k) {
            const double *time_s = times_s + (first + k) * n, *mean_weights = evidence.mean_weights;
            const double mean_s = total(n, [=](Index r) { return time_s[r] * mean_weights[r]; });
            if (leads()) sums[k] = {evidence.mean_arrival - mean_s / evidence.period_s, 0, 0, 0};
        }
        for (int turn = 0; turn < 2; ++turn) {
            meet();
            for (Index tile = 0; tile < n; tile += TILE_ROWS) {
                const int rows = least<Index>(TILE_ROWS, n - tile);
                const double* shares = evidence.shares + tile;
                for (Index k = 0; k < count; ++k) {
                    const double *time_s = times_s + (first + k) * n, origin = sums[k].origin;
                    const double blur_m = points[4 * (first + k) + 3];
                    if (power == 3) {  // The usual power is the faster for being known.
                        weigh_rows(evidence, 3, tile, rows, time_s, origin, blur_m, ratios);
                    } else {
                        weigh_rows(evidence, power, tile, rows, time_s, origin, blur_m, ratios);
                    }
                    const double slope = total(rows, [=](Index r) { return slopes[r]; });
                    const double weight = total(rows, [=](Index r) { return weights[r]; });
                    if (leads()) sums[k].slope += slope, sums[k].weight += weight;
                    if (!turn) continue;
                    EACH(r, rows) ratios[r] = shares[r] * logarithm(ratios[r]);
                    const double logs = total(rows, [=](Index r) { return ratios[r]; });
                    if (leads()) sums[k].logs += logs;
                }
            }
            meet();
            EACH(k, count) {
                const double step = sums[k].slope / (sums[k].weight + 1e-30);
                results[first + k] = sums[k].logs + power * sums[k].slope * step;
                results[n_points + first + k] = sums[k].origin + step;
                sums[k] = {sums[k].origin + step, 0, 0, 0};
            }
        }
    }
}

// One warp takes all of Newton's steps, from log_factors[3] of zero. It has 4 NEAR_PEAKS + 2
// doubles a row.
extern "C" __global__ void fit_errors(ErrorFit fit, double* scratch, double* log_factors) {
    const Index n = fit.n_rows, cells = NEAR_PEAKS * n;
    const double tails = 2 * fit.tail_power - 1, *is_s = fit.is_s, *shares = fit.shares;
    const double *times = fit.times, *of_timing = fit.timing_variances, *rarities = fit.rarities;
    const int power = fit.tail_power;
    double *inverses = scratch, *heights = inverses + cells, *misfits = heights + cells;
    double *counts = misfits + cells, *of_model = counts + cells, *spare = of_model + n;
    double logs[3] = {};
    for (int step = 0; step < fit.steps; ++step) {
        const double of_p = exponential(logs[0]), of_s = exponential(logs[1]);
        const double timing = exponential(logs[2]), mean = 0.5 / fit.n_draws;
        EACH(r, n) of_model[r] = fit.model_variances[r] * (is_s[r] > 0 ? of_s : of_p);
        for (Index at = 0; at < cells; at += n) {
            EACH(r, n) {
                inverses[at + r] = 1 / (of_model[r] + of_timing[at + r] * timing);
                heights[at + r] = rarities[at + r] * sqrt(inverses[at + r]);
                misfits[at + r] = counts[at + r] = 0;
            }
        }
        for (Index draw = 0; draw < fit.n_draws; ++draw) {
            const double* arrival = fit.arrivals + draw * n;
            EACH(r, n) {
                double term[NEAR_PEAKS], misfit[NEAR_PEAKS], ratio = 1;
                UNROLL for (int k = 0; k < NEAR_PEAKS; ++k) {
                    const double residual = times[k * n + r] - arrival[r];
                    const double square = residual * residual * inverses[k * n + r];
                    const double inverse = 1 / (tails + square);
                    ratio += term[k] = heights[k * n + r] * whole_power(tails * inverse, power);
                    misfit[k] = (tails + 1) * square * inverse - 1;
                }
                const double share = mean * shares[r] / ratio;
                UNROLL for (int k = 0; k < NEAR_PEAKS; ++k) {
                    counts[k * n + r] += term[k] * share;
                    misfits[k * n + r] += term[k] * share * misfit[k];
                }
            }
        }
        UNROLL for (int factor = 0; factor < 3; ++factor) {
            double slope = -fit.priors[factor] * logs[factor], curvature = fit.priors[factor];
            for (Index at = 0; at < cells; at += n) {
                EACH(r, n) {
                    const double of_wave = (factor ? is_s[r] : 1 - is_s[r]) * of_model[r];
                    spare[r] = (factor < 2 ? of_wave : of_timing[at + r] * timing) * inverses[at + r];
                }
                slope += total(n, [=](Index r) { return spare[r] * misfits[at + r]; });
                curvature += total(n, [=](Index r) { return spare[r] * spare[r] * counts[at + r]; });
            }
            logs[factor] += clipped(slope / curvature, -fit.largest_step, fit.largest_step);
        }
    }
    UNROLL for (int factor = 0; factor < 3; ++factor) {
        if (leads()) log_factors[factor] = logs[factor];
    }
}
