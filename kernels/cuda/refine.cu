// One pass of the refinement that gpuloc.imaging.hypocentre defines. An item is a trial. Its lanes
// share the rows, and each repeats the algebra of the four unknowns.
#include "team.cuh"

#define FOUR(i) UNROLL for (int i = 0; i < 4; ++i)

constexpr int PEAKS = 6;  // that an arrival is shared among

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

// design[4][n]. The prior's part is added.
SHARED_CODE Square normal_of(const double* design, const double* weight, Index n, double* spare) {
    Square normal;
    FOUR(i) {
        EACH(r, n) spare[r] = design[i * n + r] * weight[r];
        FOUR(j) {
            if (j <= i) normal.at[i][j] = normal.at[j][i] = dot(spare, design + j * n, n);
        }
        normal.at[i][i] += i < 3 ? 1 : 1e-6;
    }
    return normal;
}

// times, errors and periods [row][width] are of the peaks. facts[6][row] has each row's station
// (x, y, depth), 1 for S, its direct row and its blur. box[3][3] has the grid's low and high
// corners and the units of position. From each trial's point come times_s[trial][row], gradients
// [trial][row][3] and, unless all count, weights[trial][row].
// states[trial] holds the point, the origin time and the five other unknowns. It and
// leverages[trial][row] are carried from pass to pass. The last pass fills results[trial] with the
// rows' delays, residuals, associations and precisions, the covariance, the log Bayes factor and
// the model's error. A team has 45 doubles a row.
extern "C" __global__ void refine_trials(
    const double* times, const double* errors, const double* periods, const unsigned char* live,
    int n_rows, int length, int width, const double* facts, const double* box,
    const double* times_s, const double* gradients, const float* weights, int n_trials, int turn,
    int is_last, int n_steps, int moves, double blur, double blur_decay, double period_s,
    int short_window, double model_error, double nearest_m, double nu, double t_scale, double seen,
    double spread_prior, double shared_error, double* scratch, double* states, double* leverages,
    double* results) {
    const Index n = n_rows;
    const double *is_s = facts + 3 * n, *direct = facts + 4 * n, *blurs = facts + 5 * n;
    double* next = scratch + team() * n * 45;
    const auto take = [&](int arrays) { return (next += arrays * n) - arrays * n; };
    double *period = take(PEAKS), *residual = take(PEAKS), *timing = take(PEAKS);
    double *design = take(4), *delay = take(1), *counts = take(1), *away = take(1);
    double *model = take(1), *odds = take(1), *sum = take(1), *spare = take(1);
    // Each of these is summed over a row's peaks, at first without the division by `sum`.
    double *summed = next, *weight = take(1), *pulled = take(1), *slopes = take(2);
    double *curvatures = take(2), *precision = take(1);
    constexpr int SUMMED = 7;
    double *term = take(PEAKS), *surplus = take(1), *spread = take(1), *inverse_sum = take(1);
    double *inverses = surplus, *fits = spread;  // These are done with before those are needed.
    const int whole = least((nu + 1) / 2, 8.0);
    const double rest = (nu + 1) / 2 - whole;
    const double prior[5] = {spread_prior, spread_prior, spread_prior, spread_prior, 1};

    EACH_ITEM(trial, n_trials) {
        double *state = states + 9 * trial, *leverage = leverages + trial * n;
        double place[4], nuisance[5], curvature[5] = {};
        FOUR(i) place[i] = state[i];
        UNROLL for (int i = 0; i < 5; ++i) nuisance[i] = state[4 + i];
        const double *time_s = times_s + trial * n, *gradient = gradients + 3 * trial * n;
        EACH(r, n) {
            delay[r] = time_s[r] / period_s;
            const double arrival = place[3] + delay[r], column = nearest_whole(arrival);
            const double lag = delay[r] - time_s[int(direct[r])] / period_s;
            const bool is_recorded =
                column >= 0 && column < length && live[Index(r) * length + int(column)] &&
                (!weights || weights[trial * n + r] > 0) &&
                (direct[r] == r || lag > 2 * model_error * delay[r] + short_window);
            counts[r] = is_recorded;
            const int first = first_near(times + Index(r) * width, width, length, arrival, PEAKS);
            for (int k = 0; k < PEAKS; ++k) {
                const Index peak = Index(r) * width + least(first + k, width - 1);
                period[k * n + r] = periods[peak] * counts[r] * t_scale;
                residual[k * n + r] = times[peak] - arrival;
                timing[k * n + r] = errors[peak] * errors[peak];
            }
        }
        EACH(r, n) {
            double square = 0;
            UNROLL for (int i = 0; i < 3; ++i) {
                design[i * n + r] = gradient[3 * r + i] * (box[6 + i] / period_s);
                square += (place[i] - facts[i * n + r]) * (place[i] - facts[i * n + r]);
            }
            design[3 * n + r] = 1;
            away[r] = logarithm(sqrt(square) + nearest_m);
        }
        const double n_recorded = greatest(dot(counts, counts, n), 1.0);
        const double usual_away = dot(away, counts, n) / n_recorded;
        const double usual = model_error * model_error * dot(delay, counts, n) / n_recorded;
        EACH(r, n) {
            away[r] -= usual_away;
            model[r] = greatest(delay[r] * usual, -delay[r] * usual);
        }

        double blur_now = blur;
        for (int step = 0; step < n_steps; ++step, blur_now *= blur_decay) {
            const double of_model = exponential(nuisance[0]), of_timing = exponential(nuisance[1]);
            const double of_p = seen + nuisance[2], of_s = seen + nuisance[3];
            const double fall = nuisance[4] - 1;
            EACH(r, n) {
                odds[r] = counts[r] * exponential((is_s[r] > 0 ? of_s : of_p) + fall * away[r]);
                sum[r] = 0;
            }
            for (int i = 0; i < SUMMED; ++i) {
                EACH(r, n) summed[i * n + r] = 0;
            }
            for (Index at = 0; at < PEAKS * n; at += n) {
                double* density = term + at;
                EACH(r, n) {
                    const double variance =
                        model[r] * of_model + timing[at + r] * of_timing + blur_now * blurs[r];
                    const double wider = nu * variance + residual[at + r] * residual[at + r];
                    const double both = 1 / (variance * wider);
                    inverses[r] = both * wider, fits[r] = both * (nu * variance * variance);
                }
                // fit^((nu + 1) / 2) / sqrt(variance), by products as far as they go.
                if (rest == 0.5) {
                    EACH(r, n) density[r] = sqrt(fits[r] * inverses[r]);
                } else {
                    EACH(r, n) density[r] = raised(fits[r], rest) * sqrt(inverses[r]);
                }
                for (int i = 0; i < whole; ++i) {
                    EACH(r, n) density[r] *= fits[r];
                }
                EACH(r, n) {
                    const double a = model[r] * of_model, b = timing[at + r] * of_timing;
                    const double inverse = inverses[r], robust = fits[r] * ((nu + 1) / nu);
                    const double square = residual[at + r] * residual[at + r] * inverse;
                    const double own = odds[r] * period[at + r] * density[r];
                    const double excess = own * (robust * (square + leverage[r] * inverse) - 1);
                    const double pull = own * robust * inverse;
                    term[at + r] = own, sum[r] += own;
                    weight[r] += pull, pulled[r] += pull * residual[at + r];
                    slopes[r] += excess * (a * inverse), slopes[n + r] += excess * (b * inverse);
                    curvatures[r] += own * (a * inverse) * (a * inverse);
                    curvatures[n + r] += own * (b * inverse) * (b * inverse);
                    precision[r] += own * own * inverse;
                }
            }
            EACH(r, n) {
                const double inverse = 1 / (1 + sum[r]), expected = odds[r] / (1 + odds[r]);
                inverse_sum[r] = inverse, weight[r] *= inverse, pulled[r] *= inverse;
                surplus[r] = sum[r] * inverse - expected, spread[r] = expected * (1 - expected);
            }
            const bool is_end = is_last && step == n_steps - 1;
            if (turn || is_end) {
                double slope[5];
                EACH(r, n) spare[r] = 1 - is_s[r];
                UNROLL for (int i = 0; i < 4; ++i) {
                    const double* of = i < 2 ? inverse_sum : i == 2 ? spare : is_s;
                    slope[i] = i < 2 ? dot(slopes + i * n, of, n) / 2 : dot(surplus, of, n);
                    curvature[i] = i < 2 ? dot(curvatures + i * n, of, n) / 2 : dot(spread, of, n);
                }
                EACH(r, n) spare[r] = away[r] * away[r];
                slope[4] = dot(surplus, away, n), curvature[4] = dot(spread, spare, n);
                UNROLL for (int i = 0; i < 5; ++i) {
                    curvature[i] += prior[i];
                    const double change = (slope[i] - prior[i] * nuisance[i]) / curvature[i];
                    if (!is_end) nuisance[i] += clipped(change, -0.7, 0.7);
                }
            }
            if (is_end || !moves) continue;

            Square normal = normal_of(design, weight, n, spare), inverse = normal;
            inverse.invert();
            double force[4], move[4], low[3], high[3];
            FOUR(i) force[i] = dot(pulled, design + i * n, n);
            FOUR(i) move[i] = inverse.times(i, force);
            bool is_held = false;  // by a face of the grid, along which the step then slides
            UNROLL for (int i = 0; i < 3; ++i) {
                const double unit = box[6 + i] > 0 ? box[6 + i] : 1.0;
                low[i] = (box[i] - place[i]) / unit, high[i] = (box[3 + i] - place[i]) / unit;
                const double inside = clipped(move[i], low[i], high[i]);
                const double stiff = inside != move[i] ? 1e6 * normal.at[i][i] : 0.0;
                normal.at[i][i] += stiff, force[i] += stiff * inside, is_held |= stiff > 0;
            }
            if (is_held) {
                normal.invert();
                FOUR(i) move[i] = normal.times(i, force);
            }
            UNROLL for (int i = 0; i < 3; ++i) {
                move[i] = clipped(move[i], low[i], high[i]), place[i] += move[i] * box[6 + i];
            }
            place[3] += move[3];
            EACH(r, n) {
                const double own[4] = {design[r], design[n + r], design[2 * n + r], 1};
                const double later = own[0] * move[0] + own[1] * move[1] + own[2] * move[2];
                double product = 0;
                FOUR(i) product += own[i] * inverse.times(i, own);
                leverage[r] = product, delay[r] += later;
                UNROLL for (int k = 0; k < PEAKS; ++k) residual[k * n + r] -= later + move[3];
            }
        }
        meet();
        if (leads()) {
            FOUR(i) state[i] = place[i];
            UNROLL for (int i = 0; i < 5; ++i) state[4 + i] = nuisance[i];
        }
        if (!is_last) continue;

        double* out = results + trial * (4 * n + 18);
        const double fitted_error = model_error * exponential(nuisance[0] / 2);
        EACH(r, n) {
            Index best = r;
            for (Index at = r; at < PEAKS * n; at += n) best = term[at] > term[best] ? at : best;
            precision[r] *= inverse_sum[r] * inverse_sum[r] * ((nu + 1) / (nu + 3));
            out[r] = delay[r], out[n + r] = residual[best];
            out[2 * n + r] = term[best] * inverse_sum[r], out[3 * n + r] = precision[r];
        }
        EACH(r, n) sum[r] = logarithm((1 + sum[r]) / (1 + odds[r]));
        Square inverse = normal_of(design, precision, n, spare);
        double log_bayes = dot(sum, design + 3 * n, n) + logarithm(sqrt(2 * PI) * period_s);
        log_bayes -= logarithm(inverse.invert()) / 2;
        UNROLL for (int i = 0; i < 5; ++i) {
            const double cost = prior[i] * nuisance[i] * nuisance[i];
            log_bayes -= (cost + logarithm(curvature[i] / prior[i])) / 2;
        }
        // Errors that stations share: each wave's bulk velocity, and its gradient in x and in y.
        Square covariance = inverse;
        for (int pattern = 0; pattern < 4; ++pattern) {
            EACH(r, n) {
                const double* g = gradient + 3 * r;
                const double size = sqrt(g[0] * g[0] + g[1] * g[1] + g[2] * g[2]);
                const double along = g[pattern % 2] / greatest(size, 1e-30 * period_s);
                const double part = pattern > 1 ? along : pattern ? is_s[r] : 1 - is_s[r];
                spare[r] = part * (shared_error * fitted_error * delay[r] * precision[r]);
            }
            double force[4], shift[4];
            FOUR(i) force[i] = dot(spare, design + i * n, n);
            FOUR(i) shift[i] = inverse.times(i, force);
            FOUR(i) FOUR(j) covariance.at[i][j] += shift[i] * shift[j];
        }
        if (leads()) {
            const double units[4] = {box[6], box[7], box[8], period_s};
            FOUR(i) FOUR(j) out[4 * n + 4 * i + j] = covariance.at[i][j] * (units[i] * units[j]);
            out[4 * n + 16] = log_bayes, out[4 * n + 17] = fitted_error;
        }
    }
}
