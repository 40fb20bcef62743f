// What lets one text be a kernel for NVRTC and a vectorised loop for the CPU's compiler.
//
// A warp takes one item at a time: a row, a tile of a row, or a trial. On a GPU each block is
// one warp, and on a CPU a thread does a warp's work. Sums have the same order on both, and exp and log are made of
// plain operations, so every GPU and instruction set gives the same bits.

#ifndef WARP_CUH
#define WARP_CUH

#ifdef __CUDACC_RTC__  // kernels/cpu/warp.hpp defines the same names.

typedef long long Index;
typedef unsigned long long Key;

constexpr int LANES = 32;

#define SHARED_CODE __device__ __forceinline__
#define UNROLL _Pragma("unroll")
// A loop whose turns are independent. Turn `i` always falls to the same lane.
#define EACH(i, count) _Pragma("unroll 1") for (int i = threadIdx.x; i < (count); i += LANES)

SHARED_CODE int warp() { return blockIdx.x; }
SHARED_CODE int warps() { return gridDim.x; }
SHARED_CODE int first_lane() { return threadIdx.x; }
SHARED_CODE int lanes() { return LANES; }
SHARED_CODE void meet() { __syncthreads(); }
SHARED_CODE void count_one(int* counter) { atomicAdd(counter, 1); }
SHARED_CODE Key bits_of(double x) { return __double_as_longlong(x); }
SHARED_CODE double from_bits(Key bits) { return __longlong_as_double(bits); }

// The sum of `term(i)`, for every lane.
template <class Term>
SHARED_CODE double total(int count, Term term) {
    double sum = 0;
    EACH(i, count) sum += term(i);
    UNROLL
    for (int half = LANES / 2; half; half /= 2) sum += __shfl_xor_sync(~0u, sum, half);
    return sum;
}

// The greatest of one term or more, for every lane.
template <class Term>
SHARED_CODE double highest(int count, Term term) {
    double most = term(0);
    EACH(i, count) most = most < term(i) ? term(i) : most;
    UNROLL
    for (int half = LANES / 2; half; half /= 2) {
        const double other = __shfl_xor_sync(~0u, most, half);
        most = most < other ? other : most;
    }
    return most;
}

// Lists the places of the flags that are set.
SHARED_CODE int list_set(const unsigned char* flags, int count, int* places) {
    int listed = 0;
    for (int first = 0; first < count; first += LANES) {
        const int i = first + threadIdx.x;
        const bool is_set = i < count && flags[i];
        const unsigned set = __ballot_sync(~0u, is_set);
        if (is_set) places[listed + __popc(set & ((1u << threadIdx.x) - 1))] = i;
        listed += __popc(set);
    }
    return listed;
}

// Batcher's bitonic network, in the form whose comparisons all rise, so that any count will do.
SHARED_CODE void sort_keys(Key* keys, int count) {
    for (int size = 2; size / 2 < count; size *= 2) {
        for (int step = size / 2; step; step /= 2) {
            EACH(i, count) {
                const int other = i ^ (2 * step == size ? size - 1 : step);
                if (i < other && other < count && keys[other] < keys[i]) {
                    const Key lower = keys[other];
                    keys[other] = keys[i], keys[i] = lower;
                }
            }
            meet();
        }
    }
}

#endif

#define EACH_ITEM(item, count) for (Index item = warp(); item < (count); item += warps(), meet())

SHARED_CODE bool leads() { return first_lane() == 0; }

template <class T>
SHARED_CODE T least(T a, T b) {
    return b < a ? b : a;
}

template <class T>
SHARED_CODE T greatest(T a, T b) {
    return a < b ? b : a;
}

// This, and the two above, keep a NaN in their first argument.
template <class T>
SHARED_CODE T clipped(T x, T low, T high) {
    return least(greatest(x, low), high);
}

template <class T>
SHARED_CODE bool is_finite(T x) {
    return x - x == 0;
}

[[maybe_unused]] constexpr double PI = 3.141592653589793;
constexpr double WHOLE = 0x1.8p52;  // Doubles of this size have no fraction.
constexpr double LOG_2_HIGH = 0x1.62e42feep-1, LOG_2_LOW = 0x1.a39ef35793c76p-33;

SHARED_CODE double nearest_whole(double x) { return (x + WHOLE) - WHOLE; }

// By Taylor's series, after a power of two is taken out. It saturates at exp(±700).
SHARED_CODE double exponential(double x) {
    x = clipped(x, -700.0, 700.0);
    const double shifted = x * 1.4426950408889634 + WHOLE, twos = shifted - WHOLE;
    const double r = (x - twos * LOG_2_HIGH) - twos * LOG_2_LOW, z = r * r;
    double even = 1.0 / 479001600, odd = 1.0 / 39916800;
    even = even * z + 1.0 / 3628800, odd = odd * z + 1.0 / 362880;
    even = even * z + 1.0 / 40320, odd = odd * z + 1.0 / 5040;
    even = even * z + 1.0 / 720, odd = odd * z + 1.0 / 120;
    even = even * z + 1.0 / 24, odd = odd * z + 1.0 / 6;
    even = even * z + 1.0 / 2, odd = odd * z + 1;
    return (1 + (odd * r + even * z)) * from_bits((bits_of(shifted) + 1023) << 52);
}

// By the series of 2 artanh((m − 1) / (m + 1)), for m between √½ and √2. Zero gives about −709.
SHARED_CODE double logarithm(double x) {
    constexpr Key ROOT_HALF = 0x3fe6a09e667f3bcd, ONE = 0x3ff0000000000000;
    const Key bits = bits_of(x) + (ONE - ROOT_HALF);
    const double m = from_bits((bits & 0xfffffffffffff) + ROOT_HALF);
    const double twos = from_bits(bits >> 52 | 0x4330000000000000) - (0x1p52 + 1023);
    const double s = (m - 1) / (m + 1), z = s * s, w = z * z;
    double even = 2.0 / 17, odd = 2.0 / 19;
    even = even * w + 2.0 / 13, odd = odd * w + 2.0 / 15;
    even = even * w + 2.0 / 9, odd = odd * w + 2.0 / 11;
    even = even * w + 2.0 / 5, odd = odd * w + 2.0 / 7;
    even = even * w + 2, odd = odd * w + 2.0 / 3;
    return twos * LOG_2_HIGH + (s * (even + odd * z) + twos * LOG_2_LOW);
}

// Of a base that is not negative.
SHARED_CODE double raised(double base, double power) {
    return exponential(power * logarithm(base));
}

// The first of `count` peaks round a time, in a row of peaks in order, as in Peaks.near.
SHARED_CODE int first_near(const double* times, int width, int length, double time, int count) {
    time = clipped(time, -1.0 * length, 2.0 * length);
    int low = 0;
    for (int left = width; left > 1; left -= left / 2) {
        low += times[low + left / 2 - 1] < time ? left / 2 : 0;
    }
    return greatest(low + (times[low] < time) - count / 2, 0);
}

#endif
