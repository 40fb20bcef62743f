// The likelihood of one event's candidate arrivals at many points, as `weigh_points` in
// gpuloc.backends.numpy.model defines it. An item is a point, and its lanes share the rows.
#include "team.cuh"
#include "model.cuh"

// results[2][point] gets the log-likelihoods and the origin times. A team has three doubles a row.
extern "C" __global__ void weigh_points(Evidence evidence, double* scratch, double* results) {
    const Index n = evidence.n_rows;
    const double tails = 2 * evidence.tail_power - 1, *shares = evidence.shares;
    const double* slownesses = evidence.slownesses;
    const int power = evidence.tail_power;
    double *ratio = scratch + team() * n * 3, *weight = ratio + n, *pull = weight + n;
    EACH_ITEM(point, evidence.n_points) {
        const double *delay = evidence.delays + point * n, blur_m = evidence.blurs_m[point];
        double origin = evidence.origins[point], slope = 0, step = 0;
        for (int turn = 0; turn < 2; ++turn) {
            EACH(r, n) ratio[r] = 1, weight[r] = pull[r] = 0;
            for (Index at = 0; at < evidence.n_candidates * n; at += n) {
                const double *time = evidence.times + at, *variance = evidence.variances + at;
                const double* height = evidence.heights + at;
                EACH(r, n) {
                    const double blur = blur_m * slownesses[r];
                    const double width = tails * (variance[r] + blur * blur);
                    const double residual = time[r] - delay[r] - origin;
                    const double inverse = 1 / (width + residual * residual);
                    const double nearness = width * inverse, square = nearness * nearness;
                    const double term = height[r] * (power & 1 ? nearness : 1.0) *
                                        (power & 2 ? square : 1.0) *
                                        (power & 4 ? square * square : 1.0);
                    ratio[r] += term, weight[r] += term * inverse;
                    pull[r] += term * inverse * residual;
                }
            }
            EACH(r, n) {
                const double share = shares[r] / ratio[r];
                weight[r] *= share, pull[r] *= share;
            }
            slope = total(n, [=](Index r) { return pull[r]; });
            step = slope / (total(n, [=](Index r) { return weight[r]; }) + 1e-30);
            origin += step;
        }
        EACH(r, n) ratio[r] = shares[r] * logarithm(ratio[r]);
        const double sum = total(n, [=](Index r) { return ratio[r]; });
        if (leads()) {
            results[point] = sum + power * slope * step;
            results[evidence.n_points + point] = origin;
        }
    }
}
