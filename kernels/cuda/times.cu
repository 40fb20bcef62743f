// Travel times and their gradients at points, as `radial_at` in gpuloc.backends.numpy.times
// defines them. An item is a point, and its lanes share the station-phases.
#include "warp.cuh"

// Where a value lies among evenly spaced nodes. One that is off them takes the nearest end.
struct Cell {
    int index;
    double passed;
    bool within;

    SHARED_CODE Cell(double offset, double step, int count) {
        const double position = least(greatest(0.0, offset / step), count - 1.0);
        index = least(int(position), greatest(count - 2, 0));
        passed = position - index;
        within = (offset >= 0) & (offset <= step * (count - 1));
    }
};

// The apparent slowness of one row at the corners of a cell, between which it is interpolated.
struct Corners {
    double near, near_slope, far_slope, range_slope;

    SHARED_CODE Corners(const float* slowness, Index above, Index below, int n_depths, double share,
                        double other_share, double passed) {
        double at[2][2];
        UNROLL for (int corner = 0; corner < 4; ++corner) {
            const Index offset = corner / 2 * n_depths + corner % 2;
            at[corner / 2][corner % 2] =
                slowness[above + offset] * share + slowness[below + offset] * other_share;
        }
        near_slope = at[0][1] - at[0][0], far_slope = at[1][1] - at[1][0];
        near = at[0][0] + passed * near_slope, range_slope = at[1][0] + passed * far_slope - near;
    }
};

// A point's x, y and depth begin every `stride` values. stations[row][3], detours[row],
// shares[2][row], first_rows[2][row] and slowness[range of a table][depth] are those of a
// RadialTable; with no `slowness`, a row's first share is its own. `added_s` may be null too, as
// may either of times_s[point][row] and gradients[point][row][3].
extern "C" __global__ void radial_times(
    const double* points, int stride, int n_points, int n_rows, const double* stations,
    const double* detours, const double* shares, const Index* first_rows, const float* slowness,
    int n_depths, double range_step, int n_ranges, double top, double depth_step,
    const double* added_s, double* times_s, double* gradients) {
    EACH_ITEM(item, n_points) {
        const double* point = points + item * stride;
        const double x = point[0], y = point[1], z = point[2];
        const Cell level(z - top, depth_step, greatest(n_depths, 1));
        const Index at = item * n_rows;
        const auto corners = [=](Index r, const Cell& cell) {
            const Index above = (first_rows[r] + cell.index) * n_depths + level.index;
            const Index below = (first_rows[n_rows + r] + cell.index) * n_depths + level.index;
            return Corners(slowness, above, below, n_depths, shares[r], shares[n_rows + r],
                           level.passed);
        };
        if (!gradients) {  // A CPU can vectorise these loops, which have no branches.
            double* own = times_s + at;
            EACH(r, slowness ? n_rows : 0) {
                const double east = x - stations[3 * r], north = y - stations[3 * r + 1];
                const Cell cell(sqrt(east * east + north * north), range_step, n_ranges);
                const Corners around = corners(r, cell);
                own[r] = around.near + cell.passed * around.range_slope;
            }
            const double* apparent = slowness ? own : shares;
            EACH(r, n_rows) {
                const double* site = stations + 3 * r;
                const double east = x - site[0], north = y - site[1], down = z - site[2];
                const double square = east * east + north * north + down * down;
                own[r] = apparent[r] * sqrt(square + detours[r] * detours[r]);
            }
            EACH(r, added_s ? n_rows : 0) own[r] += added_s[r];
            continue;
        }
        EACH(r, n_rows) {
            const double* site = stations + 3 * r;
            const double east = x - site[0], north = y - site[1], down = z - site[2];
            const double range2 = east * east + north * north;
            const double distance = sqrt(range2 + down * down + detours[r] * detours[r]);
            double apparent = shares[r], outward = 0, downward = 0;
            if (slowness) {
                const double range = sqrt(range2);
                const Cell cell(range, range_step, n_ranges);
                const auto [near, near_slope, far_slope, range_slope] = corners(r, cell);
                const double depth_slope = near_slope + cell.passed * (far_slope - near_slope);
                apparent = near + cell.passed * range_slope;
                if (cell.within && range > 0) outward = distance * (range_slope / range_step) / range;
                if (level.within) downward = distance * (depth_slope / depth_step);
            }
            if (times_s) times_s[at + r] = distance * apparent + (added_s ? added_s[r] : 0.0);
            const double radial = distance > 0 ? apparent / distance : 0;
            double* out = gradients + 3 * (at + r);
            out[0] = east * (radial + outward), out[1] = north * (radial + outward);
            out[2] = down * radial + downward;
        }
    }
}
