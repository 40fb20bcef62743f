// Vectors as wide as the instruction set that this module is compiled for.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#if defined(__AVX2__)
#include <immintrin.h>
#elif defined(__SSE2__)
#include <emmintrin.h>
#endif

// Unrolls the next loop fully, so that the arrays that it indexes can live in registers.
#define GPULOC_UNROLL _Pragma("GCC unroll 16")

namespace gpuloc {

#if defined(__AVX512BW__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;  // SSE2 or NEON
#endif

#if defined(__AVX512BW__) || defined(__aarch64__)
constexpr int kVectorRegisters = 32;
#else
constexpr int kVectorRegisters = 16;
#endif

using Floats = float __attribute__((vector_size(kVectorBytes)));
using Doubles = double __attribute__((vector_size(kVectorBytes)));
using Ints = int32_t __attribute__((vector_size(kVectorBytes)));
using Shorts = uint16_t __attribute__((vector_size(kVectorBytes)));
using SignedShorts = int16_t __attribute__((vector_size(kVectorBytes)));
using HalfShorts = uint16_t __attribute__((vector_size(kVectorBytes / 2)));

template <class Vector>
using Lane = std::decay_t<decltype(std::declval<Vector>()[0])>;
template <class Vector>
constexpr int kLanes = sizeof(Vector) / sizeof(Lane<Vector>);

constexpr float kInfinity = std::numeric_limits<float>::infinity();

template <class Vector>
Vector load(const void* from) {
  Vector vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <class Vector>
void store(void* to, Vector vector) {
  std::memcpy(to, &vector, sizeof vector);
}

template <class Vector>
Vector splat(Lane<Vector> value) {
  return value - Vector{};
}

// In both, a NaN in `a` is kept and one in `b` is ignored.
template <class Vector>
Vector larger(Vector a, Vector b) {
  return a < b ? b : a;
}

template <class Vector>
Vector smaller(Vector a, Vector b) {
  return b < a ? b : a;
}

// Widens each of `count` ranges to take in another.
template <class T, class U>
void widen(T* low, T* high, const U* from, const U* to, size_t count) {
  size_t i = 0;
  if constexpr (std::is_same_v<T, U>) {
    typedef T Narrow __attribute__((vector_size(16)));  // rows are often only a few of these long
    for (; i + kLanes<Narrow> <= count; i += kLanes<Narrow>) {
      store(low + i, smaller(load<Narrow>(low + i), load<Narrow>(from + i)));
      store(high + i, larger(load<Narrow>(high + i), load<Narrow>(to + i)));
    }
  }
  for (; i < count; ++i) {
    low[i] = smaller<T>(low[i], from[i]);
    high[i] = larger<T>(high[i], to[i]);
  }
}

// Whether a comparison holds in any lane.
template <class Mask>
bool any(Mask mask) {
#if defined(__AVX512BW__)
  return _mm512_test_epi32_mask(__m512i(mask), __m512i(mask));
#elif defined(__AVX2__)
  return _mm256_movemask_epi8(__m256i(mask));
#else
  uint64_t halves[2];
  store(halves, mask);
  return halves[0] | halves[1];
#endif
}

template <class Vector>
bool any_reaches(Vector value, Vector need) {
#if defined(__AVX512BW__)
  if constexpr (std::is_same_v<Vector, Shorts>) {
    return _mm512_cmpge_epu16_mask(__m512i(value), __m512i(need));
  } else {
    return _mm512_cmp_ps_mask(value, need, _CMP_GE_OQ);
  }
#else
  return any(value >= need);
#endif
}

template <class Vector>
Lane<Vector> largest_lane(Vector vector) {
  if constexpr (sizeof vector > 16) {
    typedef Lane<Vector> Half __attribute__((vector_size(sizeof vector / 2)));
    Half halves[2];
    store(halves, vector);
    return largest_lane(larger(halves[0], halves[1]));
  } else {
    Lane<Vector> largest = vector[0];
    for (int lane = 1; lane < kLanes<Vector>; ++lane) largest = larger(largest, vector[lane]);
    return largest;
  }
}

// Rounds toward zero values that fit 16 bits, signed or not.
inline HalfShorts to_shorts(Floats values) {
  return __builtin_convertvector(__builtin_convertvector(values, Ints), HalfShorts);
}

// The upper halves of the products: each is rounded down.
inline SignedShorts multiply_high(SignedShorts a, SignedShorts b) {
#if defined(__AVX512BW__)
  return SignedShorts(_mm512_mulhi_epi16(__m512i(a), __m512i(b)));
#elif defined(__AVX2__)
  return SignedShorts(_mm256_mulhi_epi16(__m256i(a), __m256i(b)));
#elif defined(__SSE2__)
  return SignedShorts(_mm_mulhi_epi16(__m128i(a), __m128i(b)));
#else
  typedef int32_t Wide __attribute__((vector_size(2 * kVectorBytes)));
  const Wide products = __builtin_convertvector(a, Wide) * __builtin_convertvector(b, Wide);
  return __builtin_convertvector(products >> 16, SignedShorts);
#endif
}

template <bool kUpper, class Vector, size_t... kLane>
Vector interleave(Vector a, Vector b, std::index_sequence<kLane...>) {
  constexpr size_t n = sizeof...(kLane);
#ifdef __clang__
  return __builtin_shufflevector(a, b, (kLane / 2 + kLane % 2 * n + kUpper * n / 2)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){(kLane / 2 + kLane % 2 * n + kUpper * n / 2)...});
#endif
}

// Transposes a square of as many vectors as each has lanes.
template <class Vector>
__attribute__((always_inline)) inline void transpose(Vector* square) {
  constexpr int n = kLanes<Vector>;
  GPULOC_UNROLL
  for (int round = 1; round < n; round *= 2) {
    Vector next[n];
    GPULOC_UNROLL
    for (int i = 0; i < n / 2; ++i) {
      next[2 * i] = interleave<false>(square[i], square[i + n / 2], std::make_index_sequence<n>{});
      next[2 * i + 1] =
          interleave<true>(square[i], square[i + n / 2], std::make_index_sequence<n>{});
    }
    GPULOC_UNROLL
    for (int i = 0; i < n; ++i) square[i] = next[i];
  }
}

// Calls `body` with `count`, which is 1..Most, as a constant, so that arrays stay in registers.
template <int Most, class Body>
void with_constant(int count, Body&& body) {
  if constexpr (Most > 1) {
    if (count < Most) return with_constant<Most - 1>(count, body);
  }
  body(std::integral_constant<int, Most>{});
}

constexpr size_t divide_up(size_t count, size_t step) { return (count + step - 1) / step; }
constexpr size_t round_up(size_t count, size_t step) { return divide_up(count, step) * step; }

}  // namespace gpuloc
