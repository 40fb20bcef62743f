// Templates correlated with waveforms in the time domain. A block takes a tile of lags of one row.
// Each step moves its reads on by one sample, so they come from the L1 cache. Sums run in sample
// order, as they do in NumPy.

constexpr int THREADS = 256;
constexpr int LAGS = 4;  // of a thread, THREADS apart, so that a warp reads consecutive words
constexpr int TILE = LAGS * THREADS;

// waveforms[channel][n_lags + length - 1], scales[channel][n_lags], sums[row][n_lags],
// templates[row][component][length], and channels[row][component], which is negative for none.
extern "C" __global__ void __launch_bounds__(THREADS)
correlate(const float* waveforms, const float* scales, int n_lags, const float* templates,
          const int* channels, int n_components, int length, float* sums) {
    const int n_tiles = (n_lags + TILE - 1) / TILE, row = blockIdx.x / n_tiles;
    const int first = blockIdx.x % n_tiles * TILE + threadIdx.x;
    int lag[LAGS];  // those past the end repeat the last, and are not written
#pragma unroll
    for (int k = 0; k < LAGS; ++k) {
        lag[k] = first + k * THREADS < n_lags ? first + k * THREADS : n_lags - 1;
    }
    float sum[LAGS] = {};
    for (int window = row * n_components; window < (row + 1) * n_components; ++window) {
        const long long channel = channels[window];
        if (channel < 0) continue;
        const float* taps = templates + (long long)window * length;
        const float* samples = waveforms + channel * (n_lags + length - 1);
        float product[LAGS] = {};
        for (int j = 0; j < length; ++j) {
#pragma unroll
            for (int k = 0; k < LAGS; ++k) product[k] += taps[j] * samples[lag[k] + j];
        }
#pragma unroll
        for (int k = 0; k < LAGS; ++k) sum[k] += scales[channel * n_lags + lag[k]] * product[k];
    }
#pragma unroll
    for (int k = 0; k < LAGS; ++k) {
        if (first + k * THREADS < n_lags) sums[(long long)row * n_lags + lag[k]] = sum[k];
    }
}
