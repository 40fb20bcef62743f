// The instructions that read and write only registers, after NVIDIA's "PTX ISA".
//
// To add one, give its name without the modifiers that ptx.py drops, and what a lane computes.
// Approximate instructions give the host's nearest value, which is within their stated error.

#pragma once

#include <cmath>
#include <limits>

#include "warp.hpp"

__attribute__((noinline)) inline void commit(u64* target, const u64* values, u32 lanes) {
    FOR_LANES(lane, lanes) target[lane] = values[lane];
}

// All lanes are computed, which vectorises, so a function must be safe on any bits.
template <class Function, class T>
void elementwise(Warp& warp, const Instruction& at, u32 lanes) {
    Function function;
    u64 scratch[LANES];
    u64* result = lanes == ALL_LANES ? warp.operand(at, 0) : scratch;
    const u64 *a = warp.operand(at, 1), *b = warp.operand(at, 2);
    const u64 *c = warp.operand(at, 3), *d = warp.operand(at, 4);
#pragma GCC ivdep
#pragma GCC unroll 1
    for (u32 i = 0; i < LANES; ++i) {
        result[i] = to_bits(function(from_bits<T>(a[i]), from_bits<T>(b[i]), c[i], d[i]));
    }
    if (lanes != ALL_LANES) commit(warp.operand(at, 0), scratch, lanes);
}

template <class T, class Function>
void define(Operations& table, const char* name, Function) {
    enter(table, name, type_name<T>, elementwise<Function, T>);
}

// The operands are `a` and `b` of type T, then the bits `c` and `d`.
#define DEFINE(name, ...) \
    define<T>(table, name, [](T a, T b, u64 c, u64 d) { return __VA_ARGS__; })

template <class T>
void define_comparisons(Operations& table) {
    DEFINE("setp.eq", a == b);
    DEFINE("setp.ne", a < b || a > b);
    DEFINE("setp.lt", a < b);
    DEFINE("setp.le", a <= b);
    DEFINE("setp.gt", a > b);
    DEFINE("setp.ge", a >= b);
}

template <class T>
void define_floats(Operations& table) {
    define_comparisons<T>(table);
    DEFINE("setp.equ", !(a < b || a > b));
    DEFINE("setp.neu", a != b);
    DEFINE("setp.ltu", !(a >= b));
    DEFINE("setp.leu", !(a > b));
    DEFINE("setp.gtu", !(a <= b));
    DEFINE("setp.geu", !(a < b));
    DEFINE("setp.num", a == a && b == b);
    DEFINE("setp.nan", a != a || b != b);
    DEFINE("add", a + b);
    DEFINE("sub", a - b);
    DEFINE("mul", a * b);
    DEFINE("div", a / b);
    DEFINE("fma", std::fma(a, b, from_bits<T>(c)));
    DEFINE("neg", -a);
    DEFINE("abs", std::fabs(a));
    DEFINE("min", a < b || b != b || (a == b && std::signbit(a)) ? a : b);
    DEFINE("max", a > b || b != b || (a == b && std::signbit(b)) ? a : b);
    DEFINE("copysign", std::copysign(b, a));
    DEFINE("sqrt", std::sqrt(a));
    DEFINE("rcp", 1 / a);
    DEFINE("rsqrt", 1 / std::sqrt(a));
    DEFINE("ex2", std::exp2(a));
    DEFINE("lg2", std::log2(a));
    DEFINE("sin", std::sin(a));
    DEFINE("cos", std::cos(a));
    DEFINE(("cvt.whole." + type_name<T>()).c_str(), std::nearbyint(a));
    DEFINE(("cvt.sat." + type_name<T>()).c_str(), a > 1 ? T(1) : a > 0 ? a : T(0));
}

template <class T>
T extract_field(T a, u32 first, u32 length) {
    constexpr u32 bits = 8 * sizeof(T);
    if (length == 0) return 0;
    const T shifted = a >> std::min(first, bits - 1) >> (first >= bits);
    return length >= bits ? shifted : T(u64(shifted) << (bits - length)) >> (bits - length);
}

// Wide has twice the bits of T.
template <class T, class Wide>
void define_integers(Operations& table) {
    constexpr u32 bits = 8 * sizeof(T);
    define_comparisons<T>(table);
    DEFINE("add", T(a + b));
    DEFINE("sub", T(a - b));
    DEFINE("mul.lo", T(a * b));
    DEFINE("mad.lo", T(a * b + T(c)));
    DEFINE("mul.hi", T(Wide(a) * b >> bits));
    DEFINE("div", T(b ? Wide(a) / b : -1));
    DEFINE("rem", T(b ? Wide(a) % b : -1));
    DEFINE("min", a < b ? a : b);
    DEFINE("max", a > b ? a : b);
    DEFINE("shr", T(u32(b) < bits ? a >> u32(b) : a < 0 ? -1 : 0));
    DEFINE("bfe", extract_field(a, u8(b), u8(c)));
    if constexpr (bits < 64) {
        DEFINE("mul.wide", Wide(Wide(a) * b));
        DEFINE("mad.wide", Wide(Wide(a) * b + Wide(c)));
    }
    if constexpr (std::is_signed_v<T>) {
        DEFINE("neg", T(-a));
        DEFINE("abs", T(a < 0 ? -a : a));
    } else {
        DEFINE("shl", T(u32(b) < bits ? u64(a) << u32(b) : 0));
        DEFINE("popc", __builtin_popcountll(a));
        DEFINE("clz", u32(a ? __builtin_clzll(a) - (64 - bits) : bits));
    }
}

inline u32 permute_bytes(u64 bytes, u32 choices) {
    u32 result = 0;
    for (u32 i = 0; i < 4; ++i, choices >>= 4) {
        const u8 byte = bytes >> 8 * (choices & 7);
        result |= u32(choices & 8 ? u8(s8(byte) >> 7) : byte) << 8 * i;
    }
    return result;
}

inline u64 insert_field(u64 field, u64 into, u32 first, u32 length) {
    if (first >= 64) return into;
    const u64 mask = (length < 64 ? (u64(1) << length) - 1 : ~u64(0)) << first;
    return (into & ~mask) | (field << first & mask);
}

inline u64 reverse_bits(u64 a, u32 bits) {
    u64 result = 0;
    for (u32 i = 0; i < bits; ++i) result = result << 1 | (a >> i & 1);
    return result;
}

// A float becomes an integer by the instruction's rounding, and saturates.
template <class To, class From>
inline To convert(From a) {
    if constexpr (std::is_floating_point_v<From> && std::is_integral_v<To>) {
        using Limits = std::numeric_limits<To>;
        if (a != a) return 0;
        a = std::nearbyint(a);
        if (a <= From(Limits::min())) return Limits::min();
        return a >= From(Limits::max()) ? Limits::max() : To(a);
    } else {
        return To(a);
    }
}

template <class To, class T>
void define_conversion(Operations& table) {
    DEFINE(("cvt." + type_name<To>()).c_str(), convert<To>(a));
}

template <class... Types>
void define_conversions(Operations& table) {
    const auto from_all = [&]<class To>() { (define_conversion<To, Types>(table), ...); };
    (from_all.template operator()<Types>(), ...);
}

template <u32 bits>
void unpack(Warp& warp, const Instruction& at, u32 lanes) {
    FOR_LANES(lane, lanes) {
        const u64 whole = warp.operand(at, 2)[lane];
        warp.operand(at, 0)[lane] = whole;
        warp.operand(at, 1)[lane] = whole >> bits / 2;
    }
}

inline void define_arithmetic(Operations& table) {
    define_floats<f32>(table);
    define_floats<f64>(table);
    define_integers<s16, s32>(table);
    define_integers<u16, u32>(table);
    define_integers<s32, s64>(table);
    define_integers<u32, u64>(table);
    define_integers<s64, __int128>(table);
    define_integers<u64, unsigned __int128>(table);
    define_conversions<s16, u16, s32, u32, s64, u64, f32, f64>(table);
    define_conversion<s16, s8>(table);
    define_conversion<s32, s8>(table);
    define_conversion<u32, u8>(table);
    table["unpack.u32"] = unpack<32>;
    table["unpack.u64"] = unpack<64>;
    {
        using T = u64;  // Whoever reads a register takes only the bits of its type.
        DEFINE("mov", a);
        DEFINE("selp", c & 1 ? a : b);
        DEFINE("and", a & b);
        DEFINE("or", a | b);
        DEFINE("xor", a ^ b);
        DEFINE("not", ~a);
        DEFINE("bfi", insert_field(a, b, u8(c), u8(d)));
        DEFINE("pack", b << 32 | u32(a));
        DEFINE("brev", reverse_bits(a, 64));
    }
    {
        using T = u32;
        DEFINE("pack", b << 16 | u16(a));
        DEFINE("brev", reverse_bits(a, 32));
        DEFINE("prmt", permute_bytes(u64(b) << 32 | a, c));
        DEFINE("bfind.shiftamt", a ? u32(__builtin_clz(a)) : ~0u);
        DEFINE("shf.l.wrap", u32((u64(b) << 32 | a) << (c & 31) >> 32));
        DEFINE("shf.r.wrap", u32((u64(b) << 32 | a) >> (c & 31)));
    }
}
