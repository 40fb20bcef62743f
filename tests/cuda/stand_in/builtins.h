// What CUDA C++ adds to C++, as far as the kernels use it. runtime.cpp has the machinery.

#include <type_traits>
#include <utility>

namespace stand_in {

struct Dim {
    unsigned x, y, z;
};
enum Which { THREAD_INDEX, BLOCK_INDEX, BLOCK_SIZE, GRID_SIZE };
typedef unsigned long long Word;

__attribute__((const)) Dim dimension(Which which);
void sync_block(int line);
void sync_warp(int line);
Word shuffle(int line, unsigned mask, Word bits, int from_lane);
bool any(int line, unsigned mask, bool vote);
void* shared(const char* name, unsigned long bytes);
Word atomic_max(Word* address, Word value);
int atomic_add(int* address, int value);

template <class To, class From>
inline To same_bits(From from) {
    To to = 0;
    __builtin_memcpy(&to, &from, sizeof(To) < sizeof(From) ? sizeof(To) : sizeof(From));
    return to;
}

template <class T>
inline T shuffle_value(int line, unsigned mask, T value, int from_lane) {
    return same_bits<T>(shuffle(line, mask, same_bits<Word>(value), from_lane));
}

// A parameter as NumPy's kind ('V' for a struct), a size, and 0 for a value, 1 for a pointer to
// const or 2 for a pointer that can be written through.
template <class P>
__attribute__((no_sanitize("thread"))) int* describe(int* out) {
    using T = std::remove_pointer_t<P>;
    const char integer = std::is_signed_v<T> ? 'i' : 'u';
    *out++ = std::is_class_v<T> ? 'V' : std::is_floating_point_v<T> ? 'f' : integer;
    *out++ = sizeof(T);
    *out++ = !std::is_pointer_v<P> ? 0 : std::is_const_v<T> ? 1 : 2;
    return out;
}

template <class... P>
int describe_all(void (*)(P...), int* out) {
    ((out = describe<P>(out)), ...);
    return sizeof...(P);
}

template <class... P, auto... I>
__attribute__((no_sanitize("thread"))) void call(void (*kernel)(P...), void** arguments,
                                                 std::index_sequence<I...>) {
    kernel(*static_cast<P*>(arguments[I])...);
}

template <class... P>
void call(void (*kernel)(P...), void** arguments) {
    call(kernel, arguments, std::index_sequence_for<P...>());
}

}  // namespace stand_in

#define EXPORTED extern "C" __attribute__((visibility("default")))
#define EXPORT_KERNEL(name)                                                              \
    EXPORTED int describe_##name(int* out) { return stand_in::describe_all(name, out); } \
    EXPORTED void call_##name(void** arguments) { stand_in::call(name, arguments); }

#define __global__ __attribute__((noinline))
#define __device__
#define __forceinline__ inline __attribute__((always_inline))
#define __launch_bounds__(...)

#define threadIdx stand_in::dimension(stand_in::THREAD_INDEX)
#define blockIdx stand_in::dimension(stand_in::BLOCK_INDEX)
#define blockDim stand_in::dimension(stand_in::BLOCK_SIZE)
#define gridDim stand_in::dimension(stand_in::GRID_SIZE)

#define __syncthreads() stand_in::sync_block(__LINE__)
#define __syncwarp() stand_in::sync_warp(__LINE__)
#define __shfl_sync(mask, value, lane) stand_in::shuffle_value(__LINE__, mask, value, lane)
#define __shfl_xor_sync(mask, value, step) __shfl_sync(mask, value, (threadIdx.x % 32) ^ (step))
#define __any_sync(mask, vote) stand_in::any(__LINE__, mask, vote)
#define atomicMax stand_in::atomic_max
#define atomicAdd stand_in::atomic_add

#define __float_as_uint stand_in::same_bits<unsigned, float>
#define __uint_as_float stand_in::same_bits<float, unsigned>
#define __clz __builtin_clz
#define fmaxf __builtin_fmaxf
#define fminf __builtin_fminf
#define fabsf __builtin_fabsf
#define sqrtf __builtin_sqrtf
