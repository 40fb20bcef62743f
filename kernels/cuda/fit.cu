// One pass of the fit that gpuloc.backends.numpy.fit defines, in the same steps. An item is a trial.
// Its lanes share the rows, and each repeats the algebra of the four unknowns.
#include "warp.cuh"
#include "model.cuh"

#define FOUR(i) UNROLL for (int i = 0; i < 4; ++i)
#define EACH_TRAIT(i) UNROLL for (int i = 0; i < TRAITS; ++i)

enum Trait { MODEL_VARIANCE, TIMING_VARIANCE, ODDS_OF_P, ODDS_OF_S, FALL, TRAITS };

struct Square {
    double at[4][4];

    // Inverts a positive definite matrix in place, by Gauss and Jordan. Returns the determinant.
    SHARED_CODE double invert() {
        double determinant = 1;
        FOUR(k) {
            const double inverse = 1 / at[k][k];
            determinant *= at[k][k], at[k][k] = 1;
            FOUR(j) at[k][j] *= inverse;
            FOUR(i) {
                if (i == k) continue;
                const double factor = at[i][k];
                at[i][k] = 0;
                FOUR(j) at[i][j] -= factor * at[k][j];
            }
        }
        return determinant;
    }

    SHARED_CODE double times(int i, const double (&x)[4]) const {
        return at[i][0] * x[0] + at[i][1] * x[1] + at[i][2] * x[2] + at[i][3] * x[3];
    }
};

SHARED_CODE double dot(const double* a, const double* b, int count) {
    return total(count, [=](Index r) { return a[r] * b[r]; });
}

// A warp's scratch: 45 doubles a row.
struct Rows {
    double *period, *residual, *timing, *term;  // [peak][row]
    double* design;                             // [4][row]
    double *delay, *counts, *log_distance, *model, *odds, *sum, *inverse_sum, *spare, *first, *second;
    // These seven are sums over a row's peaks. Only the first two are divided by 1 + `sum`.
    double *weight, *weighted_residual, *slopes, *curvatures, *precision;

    SHARED_CODE Rows(double* next, Index n) {
        const auto take = [&](int arrays) { return (next += arrays * n) - arrays * n; };
        period = take(NEAR_PEAKS), residual = take(NEAR_PEAKS), timing = take(NEAR_PEAKS);
        term = take(NEAR_PEAKS), design = take(4), delay = take(1), counts = take(1);
        log_distance = take(1), model = take(1), odds = take(1), sum = take(1);
        inverse_sum = take(1), spare = take(1), first = take(1), second = take(1);
        weight = take(1), weighted_residual = take(1), slopes = take(2), curvatures = take(2);
        precision = take(1);
    }
};

// What is carried from pass to pass.
struct State {
    double place[4];  // x, y, depth and the origin time
    double traits[TRAITS];
};

SHARED_CODE double prior_precision(const Fit& fit, int trait) {
    const double spread = trait == FALL        ? fit.fall_spread
                          : trait >= ODDS_OF_P ? fit.odds_spread
                                               : fit.variance_spread;
    return 1 / (spread * spread);
}

// Gᵀ W G, with the prior's part.
SHARED_CODE Square normal_of(const Rows& rows, const double* weight, Index n) {
    Square normal;
    FOUR(i) {
        EACH(r, n) rows.spare[r] = rows.design[i * n + r] * weight[r];
        FOUR(j) {
            if (j <= i) normal.at[i][j] = normal.at[j][i] = dot(rows.spare, rows.design + j * n, n);
        }
        normal.at[i][i] += i < 3 ? 1 : 1e-6;
    }
    return normal;
}

// Takes the peaks near each arrival. `weights` may be null.
SHARED_CODE void look_up(const Fit& fit, const Rows& rows, const State& state, const double* time_s,
                         const double* gradient, const float* weights) {
    const Peaks& peaks = fit.peaks;
    const Index n = peaks.n_rows;
    const double *times = peaks.times, *periods = fit.periods, *errors = peaks.errors;
    const double origin = state.place[3], length = peaks.length, t_scale = fit.t_scale;
    const Index width = peaks.width;
    double *is_recorded = rows.spare, *sought = rows.first, *first = rows.second;
    EACH(r, n) {
        rows.delay[r] = time_s[r] / fit.period_s;
        sought[r] = clipped(origin + rows.delay[r], -length, 2 * length), first[r] = 0;
    }
    // This is first_near, a step at a time for all rows, so that their reads of memory overlap.
    for (int left = width; left > 1; left -= left / 2) {
        const double half = left / 2, *middle = times + (left / 2 - 1);
        EACH(r, n) first[r] += half * (middle[r * width + int(first[r])] < sought[r]);
    }
    EACH(r, n) {
        const int low = first[r], past = low + (times[r * width + low] < sought[r]);
        const Index row = r * width, near = greatest(past - NEAR_PEAKS / 2, 0);
        const double arrival = origin + rows.delay[r];
        UNROLL for (int k = 0; k < NEAR_PEAKS; ++k) {
            const Index peak = row + least<Index>(near + k, width - 1);
            rows.period[k * n + r] = periods[peak] * t_scale;
            rows.residual[k * n + r] = times[peak] - arrival;
            rows.timing[k * n + r] = errors[peak] * errors[peak];
        }
    }
    EACH(r, n) {
        const double column = nearest_whole(origin + rows.delay[r]);
        const bool is_within = (column >= 0) & (column < length);
        is_recorded[r] = peaks.live[r * peaks.length + int(is_within ? column : 0.0)] & is_within;
    }
    EACH(r, n) {
        const double delay = rows.delay[r], lag = delay - time_s[fit.direct[r]] / fit.period_s;
        const bool is_parted = lag > fit.parted_errors * fit.model_error * delay + fit.short_window;
        const double counts = is_recorded[r] * ((fit.direct[r] == r) | is_parted);
        rows.counts[r] = counts * (weights ? weights[r] : 1.0);
        is_recorded[r] = rows.counts[r] > 0;
    }
    EACH(r, n) {
        double square = 0;
        UNROLL for (int i = 0; i < 3; ++i) {
            rows.design[i * n + r] = gradient[3 * r + i] * (fit.unit_m[i] / fit.period_s);
            const double offset = state.place[i] - fit.sites_m[3 * r + i];
            square += offset * offset;
        }
        rows.design[3 * n + r] = 1;
        rows.log_distance[r] = logarithm(sqrt(square) + fit.least_distance_m);
    }
    const double n_recorded = greatest(dot(is_recorded, is_recorded, n), 1.0);
    const double mean_log_distance = dot(rows.log_distance, is_recorded, n) / n_recorded;
    const double scale =
        fit.model_error * fit.model_error * dot(rows.delay, is_recorded, n) / n_recorded;
    EACH(r, n) {
        rows.log_distance[r] -= mean_log_distance;
        rows.model[r] = greatest(rows.delay[r] * scale, -rows.delay[r] * scale);
    }
}

// nearness^((nu + 1) / 2) / sqrt(variance). The usual nu needs no logarithm.
template <bool kEightTails>
SHARED_CODE double density(double nearness, double inverse_variance, double nu) {
    const double square = nearness * nearness;
    if (kEightTails) return sqrt(nearness * inverse_variance) * (square * square);
    return raised(nearness, (nu + 1) / 2) * sqrt(inverse_variance);
}

// Shares each arrival among its peaks, and sums over them all that the other steps need.
template <bool kEightTails>
SHARED_CODE void associate(const Fit& fit, const Rows& rows, const State& state, double blur,
                           const double* leverage) {
    const Index n = fit.peaks.n_rows;
    const double nu = fit.tails, *is_s = fit.is_s, *start_variances = fit.start_variances;
    const double of_model = exponential(state.traits[MODEL_VARIANCE]);
    const double of_timing = exponential(state.traits[TIMING_VARIANCE]);
    const double of_p = state.traits[ODDS_OF_P], of_s = state.traits[ODDS_OF_S];
    const double fall = state.traits[FALL] - 1, odds = fit.odds, heaviest = (nu + 1) / nu;
    EACH(r, n) {
        const double log_odds = (is_s[r] > 0 ? of_s : of_p) + fall * rows.log_distance[r];
        rows.odds[r] = rows.counts[r] * odds * exponential(log_odds);
    }
    EACH(r, n) {
        const double model = rows.model[r] * of_model, shared = model + blur * start_variances[r];
        double sum = 0, weights = 0, weighted_residual = 0, precision = 0;
        double slopes[2] = {}, curvatures[2] = {};
        UNROLL for (int k = 0; k < NEAR_PEAKS; ++k) {
            const Index at = k * n + r;
            const double timing = rows.timing[at] * of_timing, residual = rows.residual[at];
            const double variance = shared + timing, wider = nu * variance + residual * residual;
            const double both = 1 / (variance * wider), inverse = both * wider;
            const double nearness = both * (nu * variance * variance);
            const double height = rows.odds[r] * rows.period[at];
            const double term = height * density<kEightTails>(nearness, inverse, nu);
            const double weight = nearness * heaviest * inverse;
            const double misfit = term * (weight * (residual * residual + leverage[r]) - 1);
            const double model_part = model * inverse, timing_part = timing * inverse;
            rows.term[at] = term, sum += term, precision += term * term * inverse;
            weights += term * weight, weighted_residual += term * weight * residual;
            slopes[0] += misfit * model_part, curvatures[0] += term * model_part * model_part;
            slopes[1] += misfit * timing_part, curvatures[1] += term * timing_part * timing_part;
        }
        const double inverse = 1 / (1 + sum);
        rows.sum[r] = sum, rows.inverse_sum[r] = inverse, rows.precision[r] = precision;
        rows.weight[r] = weights * inverse, rows.weighted_residual[r] = weighted_residual * inverse;
        rows.slopes[r] = slopes[0], rows.slopes[n + r] = slopes[1];
        rows.curvatures[r] = curvatures[0], rows.curvatures[n + r] = curvatures[1];
    }
}

SHARED_CODE void newton_step(const Fit& fit, const Rows& rows, const State& state,
                             double (&change)[TRAITS], double (&curvature)[TRAITS]) {
    const Index n = fit.peaks.n_rows;
    // The excess is the probability that an arrival was seen, less what its odds expect.
    double *excess = rows.first, *variance = rows.second, *is_p = rows.spare, slope[TRAITS];
    EACH(r, n) {
        const double expected = rows.odds[r] / (1 + rows.odds[r]);
        excess[r] = rows.sum[r] * rows.inverse_sum[r] - expected;
        variance[r] = expected * (1 - expected), is_p[r] = 1 - fit.is_s[r];
    }
    UNROLL for (int i = MODEL_VARIANCE; i <= TIMING_VARIANCE; ++i) {
        slope[i] = dot(rows.slopes + i * n, rows.inverse_sum, n) / 2;
        curvature[i] = dot(rows.curvatures + i * n, rows.inverse_sum, n) / 2;
    }
    slope[ODDS_OF_P] = dot(excess, is_p, n), curvature[ODDS_OF_P] = dot(variance, is_p, n);
    slope[ODDS_OF_S] = dot(excess, fit.is_s, n), curvature[ODDS_OF_S] = dot(variance, fit.is_s, n);
    EACH(r, n) rows.spare[r] = rows.log_distance[r] * rows.log_distance[r];
    slope[FALL] = dot(excess, rows.log_distance, n), curvature[FALL] = dot(variance, rows.spare, n);
    EACH_TRAIT(i) {
        curvature[i] += prior_precision(fit, i);
        change[i] = (slope[i] - prior_precision(fit, i) * state.traits[i]) / curvature[i];
    }
}

// A Gauss-Newton step, which stops at the grid's faces and then slides along them.
SHARED_CODE void move(const Fit& fit, const Rows& rows, State& state, double* leverage) {
    const Index n = fit.peaks.n_rows;
    Square normal = normal_of(rows, rows.weight, n), inverse = normal;
    inverse.invert();
    double gradient[4], step[4], low[3], high[3];
    FOUR(i) gradient[i] = dot(rows.weighted_residual, rows.design + i * n, n);
    FOUR(i) step[i] = inverse.times(i, gradient);
    bool is_held = false;
    UNROLL for (int i = 0; i < 3; ++i) {
        const double unit = fit.unit_m[i] > 0 ? fit.unit_m[i] : 1.0;
        low[i] = (fit.low_m[i] - state.place[i]) / unit;
        high[i] = (fit.high_m[i] - state.place[i]) / unit;
        const double inside = clipped(step[i], low[i], high[i]);
        const double stiffness = inside != step[i] ? 1e6 * normal.at[i][i] : 0.0;
        normal.at[i][i] += stiffness, gradient[i] += stiffness * inside, is_held |= stiffness > 0;
    }
    if (is_held) {
        normal.invert();
        FOUR(i) step[i] = normal.times(i, gradient);
    }
    UNROLL for (int i = 0; i < 3; ++i) {
        step[i] = clipped(step[i], low[i], high[i]), state.place[i] += step[i] * fit.unit_m[i];
    }
    state.place[3] += step[3];
    EACH(r, n) {
        const double row[4] = {rows.design[r], rows.design[n + r], rows.design[2 * n + r], 1};
        const double later = row[0] * step[0] + row[1] * step[1] + row[2] * step[2];
        double product = 0;
        FOUR(i) product += row[i] * inverse.times(i, row);
        leverage[r] = product, rows.delay[r] += later;
        UNROLL for (int k = 0; k < NEAR_PEAKS; ++k) rows.residual[k * n + r] -= later + step[3];
    }
}

// Writes the rows' delays, residuals, associations and precisions, the covariance, the log Bayes
// factor and the model's error.
SHARED_CODE void write_hypocentre(const Fit& fit, const Rows& rows, const State& state,
                                  const double (&curvature)[TRAITS], double* out) {
    const Index n = fit.peaks.n_rows;
    EACH(r, n) {
        Index best = r;
        for (Index at = r; at < NEAR_PEAKS * n; at += n) {
            best = rows.term[at] > rows.term[best] ? at : best;
        }
        const double inverse = rows.inverse_sum[r];
        rows.precision[r] *= inverse * inverse * ((fit.tails + 1) / (fit.tails + 3));
        out[r] = rows.delay[r], out[n + r] = rows.residual[best];
        out[2 * n + r] = rows.term[best] * inverse, out[3 * n + r] = rows.precision[r];
    }
    EACH(r, n) rows.sum[r] = logarithm((1 + rows.sum[r]) / (1 + rows.odds[r]));
    Square inverse = normal_of(rows, rows.precision, n);
    double log_bayes = dot(rows.sum, rows.design + 3 * n, n) + logarithm(sqrt(2 * PI) * fit.period_s);
    log_bayes -= logarithm(inverse.invert()) / 2;
    EACH_TRAIT(i) {
        const double prior = prior_precision(fit, i);
        log_bayes -= (prior * state.traits[i] * state.traits[i] + logarithm(curvature[i] / prior)) / 2;
    }
    if (leads()) {
        const double units[4] = {fit.unit_m[0], fit.unit_m[1], fit.unit_m[2], fit.period_s};
        FOUR(i) FOUR(j) out[4 * n + 4 * i + j] = inverse.at[i][j] * (units[i] * units[j]);
        out[4 * n + 16] = log_bayes;
        out[4 * n + 17] = fit.model_error * exponential(state.traits[MODEL_VARIANCE] / 2);
    }
}

// From each trial's point come times_s[trial][row], gradients[trial][row][3] and, unless all rows
// keep their whole odds, weights[trial][row]. states[trial] and leverages[trial][row] are carried
// from pass to pass, and the last one fills results[trial].
extern "C" __global__ void fit_trials(Fit fit, int n_trials, int turn, const double* times_s,
                                      const double* gradients, const float* weights,
                                      double* scratch, double* states, double* leverages,
                                      double* results) {
    const Index n = fit.peaks.n_rows;
    const Rows rows(scratch + warp() * n * 45, n);
    const bool is_last = turn == fit.passes - 1;
    double first_blur = fit.moves;
    for (int step = 0; step < turn * fit.steps; ++step) first_blur *= fit.annealing;

    EACH_ITEM(trial, n_trials) {
        double *stored = states + (4 + TRAITS) * trial, *leverage = leverages + trial * n;
        double blur = first_blur, change[TRAITS], curvature[TRAITS] = {};
        State state;
        FOUR(i) state.place[i] = stored[i];
        EACH_TRAIT(i) state.traits[i] = stored[4 + i];
        look_up(fit, rows, state, times_s + trial * n, gradients + 3 * trial * n,
                weights ? weights + trial * n : weights);
        for (int step = 0; step < fit.steps; ++step, blur *= fit.annealing) {
            if (fit.tails == 8) {
                associate<true>(fit, rows, state, blur, leverage);
            } else {
                associate<false>(fit, rows, state, blur, leverage);
            }
            const bool is_end = is_last && step == fit.steps - 1;
            if (turn || is_end) newton_step(fit, rows, state, change, curvature);
            if (is_end) break;
            if (turn) {
                EACH_TRAIT(i) state.traits[i] += clipped(change[i], -fit.largest_step, fit.largest_step);
            }
            if (fit.moves) move(fit, rows, state, leverage);
        }
        meet();
        if (leads()) {
            FOUR(i) stored[i] = state.place[i];
            EACH_TRAIT(i) stored[4 + i] = state.traits[i];
        }
        if (is_last) write_hypocentre(fit, rows, state, curvature, results + trial * (4 * n + 18));
    }
}
