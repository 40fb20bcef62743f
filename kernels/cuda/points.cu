// The likelihood of one event's candidate arrivals, as gpuloc.backends.numpy.arrivals defines it.
// The lanes share the rows.
#include "team.cuh"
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

// For each row: the likelihood ratio, and its parts of the curvature and the slope in origin time.
SHARED_CODE void weigh_rows(const Evidence& evidence, int power, const double* delay, double origin,
                            double blur_m, double* ratios, double* weights, double* slopes) {
    static_assert(NEAR_PEAKS % 3 == 0, "inverses are taken by threes");
    const Index n = evidence.n_rows;
    const double *times = evidence.times, *variances = evidence.variances;
    const double *heights = evidence.heights, *slownesses = evidence.slownesses;
    const double tails = 2 * power - 1, *shares = evidence.shares;
    EACH(r, n) {
        const double blur = blur_m * slownesses[r], arrival = delay[r] + origin;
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

// An item is a point: points[point][4] have its blur last, and times_s[point][row] are from it.
// results[2][point] gets the log-likelihoods and the origin times. A team has four doubles a row.
extern "C" __global__ void weigh_points(Evidence evidence, int n_points, const double* points,
                                        const double* times_s, double* scratch, double* results) {
    const Index n = evidence.n_rows;
    const double *shares = evidence.shares, *mean_weights = evidence.mean_weights;
    const double rate_hz = 1 / evidence.period_s;
    const int power = evidence.tail_power;
    double *delay = scratch + team() * n * 4, *ratio = delay + n, *weight = ratio + n;
    double* slopes = weight + n;
    EACH_ITEM(point, n_points) {
        const double *time_s = times_s + point * n, blur_m = points[4 * point + 3];
        EACH(r, n) delay[r] = time_s[r] * rate_hz;
        const double mean_delay = total(n, [=](Index r) { return delay[r] * mean_weights[r]; });
        double origin = evidence.mean_arrival - mean_delay, slope = 0, step = 0;
        for (int turn = 0; turn < 2; ++turn) {
            if (power == 3) {  // The usual power is the faster for being known.
                weigh_rows(evidence, 3, delay, origin, blur_m, ratio, weight, slopes);
            } else {
                weigh_rows(evidence, power, delay, origin, blur_m, ratio, weight, slopes);
            }
            slope = total(n, [=](Index r) { return slopes[r]; });
            step = slope / (total(n, [=](Index r) { return weight[r]; }) + 1e-30);
            origin += step;
        }
        EACH(r, n) ratio[r] = shares[r] * logarithm(ratio[r]);
        const double sum = total(n, [=](Index r) { return ratio[r]; });
        if (leads()) results[point] = sum + power * slope * step, results[n_points + point] = origin;
    }
}

// One team takes all of Newton's steps, from log_factors[3] of zero. It has 4 NEAR_PEAKS + 2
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
