// Fourier transforms of any length, as gpuloc/core/fourier.py defines them. cuFFT would be a
// download larger than all the rest.
//
// A block takes one row or frame at a time through Stockham's passes, between its two arrays in
// scratch[block][2][length]. turns[k] is exp(-2 pi i k / length).
#include "common.cuh"

struct alignas(8) Complex {
    float re, im;
};

__device__ __forceinline__ Complex times(Complex a, Complex b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

// Transforms what the block's threads have put in `from`, and returns where the result is.
// Before a pass, transforms of `done` points are complete; it joins `radix` of them into one.
__device__ __forceinline__ const Complex* transform(Complex* from, int length,
                                                    const Complex* turns) {
    Complex* to = from + length;
    __syncthreads();
    for (int done = 1; done < length;) {
        const int left = length / done;
        int radix = left % 4 ? 2 : 4;
        while (left % radix) ++radix;
        const int joined = done * radix, apart = length / radix;
        for (int out = threadIdx.x; out < length; out += blockDim.x) {
            const Complex* in = from + out / joined * done + out % done;
            const int step = out % joined * (length / joined);
            Complex sum = in[0];
#pragma unroll 1
            for (int r = 1, turn = step; r < radix; ++r) {
                const Complex term = times(in[r * apart], turns[turn]);
                sum = {sum.re + term.re, sum.im + term.im};
                turn += turn + step < length ? step : step - length;
            }
            to[out] = sum;
        }
        __syncthreads();
        Complex* const written = to;
        to = from, from = written, done = joined;
    }
    return from;
}

struct Filter {
    const Complex* response;
    const float* gains;
    int n_gains;
    double step;

    __device__ __forceinline__ Complex of(Complex value, int frequency) const {
        const double column = fmin(frequency * step, n_gains - 1.0);
        const int before = min(int(column), n_gains - 2);
        const float rise = gains[before + 1] - gains[before];
        const float gain = gains[before] + rise * float(column - before);
        return times(value, {gain * response[frequency].re, gain * response[frequency].im});
    }
};

// An item is a frame. samples[row][n_samples]; powers[row][frame][length / 2 + 1].
extern "C" __global__ void __launch_bounds__(256, 2)
frame_powers(int first, int stop, int length, const Complex* turns, Complex* scratch,
             const float* samples, int n_samples, int n_frames, int step, const float* window,
             float* powers) {
    Complex* own = scratch + (Index)blockIdx.x * 2 * length;
    for (int item = first + blockIdx.x; item < stop; item += gridDim.x) {
        const Index row = item / n_frames;
        const float* frame = samples + row * n_samples + item % n_frames * step;
        for (int t = threadIdx.x; t < length; t += blockDim.x) own[t] = {frame[t] * window[t], 0};
        const Complex* spectrum = transform(own, length, turns);
        for (int f = threadIdx.x; f <= length / 2; f += blockDim.x) {
            const Complex value = spectrum[f];
            powers[(Index)item * (length / 2 + 1) + f] = value.re * value.re + value.im * value.im;
        }
        __syncthreads();  // the result has been read
    }
}

// An item is a row. samples[row][length]; responses[kind][n_kept] and spectra[row][n_kept].
extern "C" __global__ void __launch_bounds__(256, 2)
filtered_spectra(int first, int stop, int length, const Complex* turns, Complex* scratch,
                 const float* samples, int n_kept, const Complex* responses, const int* kinds,
                 const float* gains, int n_gains, double step, Complex* spectra) {
    Complex* own = scratch + (Index)blockIdx.x * 2 * length;
    for (Index row = first + blockIdx.x; row < stop; row += gridDim.x) {
        const Complex* response = responses + (Index)kinds[row] * n_kept;
        const Filter filter = {response, gains + row * n_gains, n_gains, step};
        for (int t = threadIdx.x; t < length; t += blockDim.x) {
            own[t] = {samples[row * length + t], 0};
        }
        const Complex* spectrum = transform(own, length, turns);
        for (int f = threadIdx.x; f < n_kept; f += blockDim.x) {
            spectra[row * n_kept + f] = filter.of(spectrum[f], f);
        }
        __syncthreads();  // the result has been read
    }
}

// An item is a row. A real signal is the forward transform of its spectrum's conjugate.
// spectra[source][length / 2 + 1] and responses[kind][length / 2 + 1]; signals[row][length].
extern "C" __global__ void __launch_bounds__(256, 2)
filtered_signals(int first, int stop, int length, const Complex* turns, Complex* scratch,
                 const Complex* spectra, const int* sources, const Complex* responses,
                 const int* kinds, const float* gains, int n_gains, double step, float* signals) {
    Complex* own = scratch + (Index)blockIdx.x * 2 * length;
    const Index n_frequencies = length / 2 + 1;
    for (Index row = first + blockIdx.x; row < stop; row += gridDim.x) {
        const Complex* response = responses + kinds[row] * n_frequencies;
        const Filter filter = {response, gains + row * n_gains, n_gains, step};
        for (int f = threadIdx.x; f < length; f += blockDim.x) {
            const int at = min(f, length - f);
            const Complex value = filter.of(spectra[sources[row] * n_frequencies + at], at);
            own[f] = {value.re, f == at ? -value.im : value.im};
        }
        const Complex* signal = transform(own, length, turns);
        for (int t = threadIdx.x; t < length; t += blockDim.x) {
            signals[row * length + t] = signal[t].re / length;
        }
        __syncthreads();  // the result has been read
    }
}
