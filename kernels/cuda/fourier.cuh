// The Fourier transform of 2ᵏ real samples, shared by a warp. Include warp.cuh and
// model.cuh first.
#ifndef FOURIER_CUH
#define FOURIER_CUH

struct Complex {
    double *real, *imaginary;
};

// It works on n = size / 2 complex numbers, the even samples and the odd ones. It takes
// 2 size + 4 doubles of scratch.
struct Fourier {
    Index n;
    int stages;
    const double* turns;  // [2][n + 1] for the real samples, and then [stage][2][n / 2]
    const int* reversed;  // [n + 1]
    Complex lines, spare;

    SHARED_CODE Fourier(const Transforms& tables, int octaves, double* scratch)
        : n(Index(1) << (octaves - 1)), stages(octaves - 1) {
        turns = tables.turns + tables.first_turns[octaves];
        reversed = tables.orders + tables.first_orders[octaves];
        lines = {scratch, scratch + (n + 1)}, spare = {scratch + 2 * (n + 1), scratch + 3 * (n + 1)};
    }

    // Leaves the n + 1 lines of the spectrum in `lines`.
    SHARED_CODE void forward(const double* samples) {
        meet();
        const Complex to = lines;
        EACH(i, n) to.real[i] = samples[2 * i], to.imaginary[i] = samples[2 * i + 1];
        transform();
        untangle(1, 0.5);
    }

    // The inverse transform is the conjugate of the transform of the conjugate.
    SHARED_CODE void inverse(double* samples) {
        untangle(-1, 0.5 / n);
        transform();
        const Complex from = lines;
        EACH(i, n) samples[2 * i] = from.real[i], samples[2 * i + 1] = -from.imaginary[i];
        meet();
    }

  private:
    SHARED_CODE void exchange() {
        const Complex done = spare;
        spare = lines, lines = done;
        meet();
    }

    // Pease's form, in which every stage reads two halves and writes them interleaved.
    SHARED_CODE void transform() {
        meet();
        const Index half = n / 2;
        for (int stage = 0; stage < stages; ++stage, exchange()) {
            const double *cosine = turns + 2 * (n + 1) + stage * n, *sine = cosine + half;
            const Complex from = lines, to = spare;
            EACH(i, half) {
                const double a = from.real[i], b = from.imaginary[i];
                const double c = from.real[half + i], d = from.imaginary[half + i];
                to.real[2 * i] = a + c, to.imaginary[2 * i] = b + d;
                to.real[2 * i + 1] = (a - c) * cosine[i] - (b - d) * sine[i];
                to.imaginary[2 * i + 1] = (a - c) * sine[i] + (b - d) * cosine[i];
            }
        }
        const Complex from = lines, to = spare;
        const int* order = reversed;
        EACH(i, n + 1) to.real[i] = from.real[order[i]], to.imaginary[i] = from.imaginary[order[i]];
        exchange();
    }

    // X(k) = (Z(k) + Z*(n − k)) − i exp(−πi k / n) (Z(k) − Z*(n − k)).
    // With a sign of −1, Z is conjugated first.
    SHARED_CODE void untangle(double sign, double scale) {
        meet();
        const Complex from = lines, to = spare;
        const Index last = n;
        const double *cosine = turns, *sine = turns + n + 1;
        EACH(k, last + 1) {
            const double a = from.real[k], b = sign * from.imaginary[k];
            const double c = from.real[last - k], d = sign * from.imaginary[last - k];
            to.real[k] = scale * ((a + c) + ((b + d) * cosine[k] + (a - c) * sine[k]));
            to.imaginary[k] = scale * ((b - d) + ((b + d) * sine[k] - (a - c) * cosine[k]));
        }
        exchange();
    }
};

// By Taylor's series at an eighth of the angle, which is then doubled three times.
SHARED_CODE void cosine_and_sine(double angle, double& cosine, double& sine) {
    const double x = (angle - 2 * PI * nearest_whole(angle * (0.5 / PI))) * 0.125, z = x * x;
    double c = 1.0 / 479001600, s = -1.0 / 39916800;
    c = c * z - 1.0 / 3628800, s = s * z + 1.0 / 362880;
    c = c * z + 1.0 / 40320, s = s * z - 1.0 / 5040;
    c = c * z - 1.0 / 720, s = s * z + 1.0 / 120;
    c = c * z + 1.0 / 24, s = s * z - 1.0 / 6;
    c = (c * z - 0.5) * z + 1, s = (s * z + 1) * x;
    UNROLL for (int turn = 0; turn < 3; ++turn) {
        const double doubled = 2 * s * c;
        c = 1 - 2 * s * s, s = doubled;
    }
    cosine = c, sine = s;
}

#endif
