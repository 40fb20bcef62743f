// The records of gpuloc/core/model.py, which says what each field means. Python reads this file and
// fills the structs by name. So a member is an array, a double, an Index or another of the structs.
#ifndef MODEL_CUH
#define MODEL_CUH

typedef unsigned char Flag;

[[maybe_unused]] constexpr int NEAR_PEAKS = 6;

// This one is in gpuloc/backends/compiled/onset.py.
struct OnsetRows {
    const int *feeds, *windows;
    const double* weights;
    Index n_rows, n_bands, most_channels, long_window, ahead;
    double least_background, highest_ratio, recent_factor, ratio_floor, polarisation;
};

struct PeakSearch {
    const float* values;  // [row][length]
    const Flag* live;
    const int* other_wave;
    const double* lags;
    Index n_rows, length, half_width, short_window;
    double faint_lag, timing, faint_height;
};

struct Peaks {
    const double *times, *heights, *errors, *ownership;  // [row][width]
    const int* rising;
    const Flag* unexplained;
    const Flag *live, *in_coda;  // [row][length]
    Index n_rows, width, length;
};

struct Ranking {
    Peaks peaks;
    Index short_window;
    double sharpness, rank_power, clear_power, clear_windows, hidden;
};

struct Blurring {
    Peaks peaks;
    const double *periods, *sigmas, *tilts;
    Index n_tilts;
    double odds, steps, bins;
};

struct Subtraction {
    Peaks peaks;
    const double* arrivals;  // [row][n_arrivals]
    const int* codas;        // [row][n_events][2]
    Index n_arrivals, n_events;
    double before, after;
};

struct Fit {
    Peaks peaks;
    const double *periods, *sites_m, *is_s, *start_variances, *low_m, *high_m, *unit_m;
    const int* direct;
    Index short_window, moves, passes, steps;
    double least_distance_m, period_s, model_error, parted_errors, tails, t_scale, odds;
    double odds_spread, variance_spread, fall_spread, annealing, largest_step;
};

// This one is in gpuloc/core/onsets.py.
struct OnsetSearch {
    const double *samples, *expected, *reaches, *waves;
    const int *firsts, *counts, *lengths, *octaves;
    Index n_windows, flat_samples;
    double spectrum_deviations, heard_deviations, spectrum_floor, burst_periods, burst_share;
};

// This one is in gpuloc/core/stretches.py.
struct Filtering {
    const double *samples, *transfers, *heads, *tails;
    const int *firsts, *lengths, *octaves, *first_factors, *levelled, *windows;
    Index n_stretches;
};

// This one is in gpuloc/backends/compiled/spectral.py.
struct Transforms {
    const double* turns;
    const int *first_turns, *orders, *first_orders;
};

struct Evidence {
    const double *times, *variances, *heights;         // [candidate][row]
    const double *shares, *slownesses, *mean_weights;  // [row]
    Index n_rows, tail_power;
    double mean_arrival, period_s;
};

struct ErrorFit {
    const double *times, *timing_variances, *rarities;  // [candidate][row]
    const double *model_variances, *shares, *is_s;      // [row]
    const double *arrivals, *priors;                    // [draw][row], and [3]
    Index n_rows, n_draws, tail_power, steps;
    double largest_step;
};

#endif
