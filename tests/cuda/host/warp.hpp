// The state of a launch. An instruction is run for all the active lanes of a warp at once.

#pragma once

#include <cstdarg>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <map>
#include <string>
#include <type_traits>
#include <vector>

using u8 = uint8_t;
using u16 = uint16_t;
using u32 = uint32_t;
using u64 = uint64_t;
using s8 = int8_t;
using s16 = int16_t;
using s32 = int32_t;
using s64 = int64_t;
using f32 = float;
using f64 = double;

constexpr u32 LANES = 32, ALL_LANES = 0xffffffff, MOST_THREADS = 1024;

#define FOR_LANES(lane, mask) \
    for (u32 left = (mask), lane; left && (lane = __builtin_ctz(left), true); left &= left - 1)

struct Warp;
struct Instruction;
using Operation = void (*)(Warp&, const Instruction&, u32 lanes);
using Operations = std::map<std::string, Operation>;

enum Flow { PLAIN, BRANCH, EXIT, BLOCK_BARRIER, COLLECTIVE };

// As INSTRUCTION in ptx.py. Constants and special registers have numbers like other registers.
struct Instruction {
    Operation operation;
    s32 flow, line;
    s32 guard, guard_is_negated;
    s32 rounding;  // 0 to nearest, 1 towards zero, 2 down, 3 up
    s32 offset;    // from an address, or the target of a branch
    s32 count;     // of the elements of a vector
    s32 is_short;  // the address has 32 bits
    s32 members;   // the register that names the lanes of a collective instruction
    s32 operands[7];
};

// A register of any type. Signed integers are held sign-extended.
struct alignas(64) Register {
    u64 lanes[LANES];
};

struct Copy {
    u32 lane, group, bytes;
    u64 target;
    char data[16];
};

struct Warp {
    Register* registers;
    u32 first_thread;
    u32 alive, waiting;  // lanes that have not exited, and those that wait for others
    s32 next[LANES];     // the instruction that each lane is at
    u32 synchronised;    // the tick of its last barrier
    std::vector<Copy> copies;  // asynchronous ones that have not been waited for
    u32 groups[LANES];         // how many groups of them each lane has committed

    u64* operand(const Instruction& at, int place) { return registers[at.operands[place]].lanes; }
};

template <class T>
inline T from_bits(u64 bits) {
    if constexpr (std::is_same_v<T, f32>) return __builtin_bit_cast(f32, u32(bits));
    else if constexpr (std::is_same_v<T, f64>) return __builtin_bit_cast(f64, bits);
    else if constexpr (std::is_same_v<T, bool>) return bits & 1;
    else return T(bits);
}

template <class T>
inline u64 to_bits(T value) {
    if constexpr (std::is_same_v<T, f32>) return __builtin_bit_cast(u32, value);
    else if constexpr (std::is_same_v<T, f64>) return __builtin_bit_cast(u64, value);
    else return u64(value);
}

template <class T>
std::string type_name() {
    if (std::is_same_v<T, bool>) return "pred";
    const char* kind = std::is_floating_point_v<T> ? "f" : std::is_signed_v<T> ? "s" : "u";
    return kind + std::to_string(8 * sizeof(T));
}

__attribute__((noinline)) inline void enter(Operations& table, const char* name,
                                            std::string (*type)(), Operation operation) {
    table[name + ("." + type())] = operation;
}

// What on a GPU would be an error, or go wrong in silence.
struct Fault {
    char message[256];
};

[[noreturn]] inline void fail(const Instruction& at, u32 thread, const char* format, ...) {
    Fault fault;
    va_list values;
    va_start(values, format);
    vsnprintf(fault.message, 200, format, values);
    va_end(values);
    char* end = fault.message + strlen(fault.message);
    snprintf(end, 56, " (PTX line %d, thread %u)", at.line, thread);
    throw fault;
}
