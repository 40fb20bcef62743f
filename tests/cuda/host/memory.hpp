// Loads, stores and atomics. Each is checked for alignment, against the bounds of the launch's
// arrays, and against what other threads did to that word since a barrier that both passed.

#pragma once

#include <algorithm>

#include "warp.hpp"

enum Space { CONSTANT, GLOBAL, SHARED, LOCAL };
enum Access { READ, WRITE, ATOMIC };

struct Touch {
    u32 thread, tick;  // thread 0 is nobody
};

struct History {
    Touch writer, reader, other_reader;
};

// An array that a kernel may use, as Region in interpreter.py.
struct Region {
    u64 address, bytes;
    char* data;  // for LOCAL, `bytes` for each thread
    const char* name;
    s64 space;
    History* words;  // null if races are not sought here
};

inline struct Memory {
    Region *regions, *end;
    u32 grain;  // a word of a history has 2^grain bytes: the kernel's narrowest store
    u32 block, tick, block_synchronised;
    u64 n_accesses;
} memory;

__attribute__((always_inline)) inline bool is_unordered(const Warp& warp, Touch earlier, u32 me) {
    if (earlier.thread == 0 || earlier.thread == me) return false;
    if ((earlier.thread ^ me) >= MOST_THREADS) return true;
    const bool same_warp = (earlier.thread ^ me) < LANES;
    return earlier.tick >= (same_warp ? warp.synchronised : memory.block_synchronised);
}

// An atomic may meet other atomics and plain reads, but no plain write.
__attribute__((always_inline)) inline void record(const Warp& warp, const Instruction& at,
                                                  u32 thread, const Region& region, History& word,
                                                  Access access) {
    const u32 me = (memory.block + 1) * MOST_THREADS + thread;
    if (region.space == SHARED && (word.writer.thread ^ me) >= MOST_THREADS) {
        if (access != WRITE) fail(at, thread, "read of %s before any write", region.name);
        word = {};  // What is there was another block's.
    }
    if (is_unordered(warp, word.writer, me) ||
        (access == WRITE &&
         (is_unordered(warp, word.reader, me) || is_unordered(warp, word.other_reader, me)))) {
        fail(at, thread, "race on %s", region.name);
    }
    if (access == WRITE) {
        word.writer = {me, memory.tick};
    } else {
        if (word.reader.thread != me) word.other_reader = word.reader;
        word.reader = {me, memory.tick};
    }
}

// Finds where the lanes of one instruction read or write, which is mostly in one array.
struct Accessor {
    const Warp& warp;
    const Instruction& at;
    const u32 bytes;
    const Access access;
    Region region = {};

    __attribute__((always_inline)) char* operator()(u32 lane, u64 address) {
        const u32 thread = warp.first_thread + lane;
        if (address & (bytes - 1)) {
            fail(at, thread, "misaligned %s of %u bytes", verb(access), bytes);
        }
        if (!holds(region, address, bytes)) region = find(at, thread, address, bytes, access);
        const u64 offset = address - region.address;
        if (region.words) {
            const u64 last = (offset + bytes - 1) >> memory.grain;
            for (u64 word = offset >> memory.grain; word <= last; ++word) {
                record(warp, at, thread, region, region.words[word], access);
            }
        }
        return region.data + offset + (region.space == LOCAL ? thread * region.bytes : 0);
    }

    static const char* verb(Access access) { return access == READ ? "read" : "write"; }

    static bool holds(const Region& one, u64 address, u32 bytes) {
        return address - one.address < one.bytes && address - one.address + bytes <= one.bytes;
    }

    // Arrays that can be written come first, in case one is also passed as const.
    __attribute__((noinline)) static const Region& find(const Instruction& at, u32 thread,
                                                        u64 address, u32 bytes, Access access) {
        for (const Region* one = memory.regions; one != memory.end; ++one) {
            if (!holds(*one, address, bytes)) continue;
            if (one->space == CONSTANT && access != READ) {
                fail(at, thread, "write to %s, which is const", one->name);
            }
            return *one;
        }
        fail(at, thread, "out-of-bounds %s of %u bytes", verb(access), bytes);
    }
};

// The address is always operand 0.
inline u64 address_of(Warp& warp, const Instruction& at, u32 lane) {
    const u64 address = warp.operand(at, 0)[lane] + at.offset;
    return at.is_short ? u32(address) : address;
}

// Device memory has no type.
template <class T>
struct __attribute__((may_alias)) Untyped {
    T value;
};

// Check the accesses of some lanes, and say where on the host they are.
template <Access access>
__attribute__((noinline)) void locate(Warp& warp, const Instruction& at, u32 lanes, u32 bytes,
                                      char** data) {
    Accessor find{warp, at, bytes, access};
    const u64 *bases = warp.operand(at, 0), offset = at.offset, kept = at.is_short ? ~0u : ~0ull;
    memory.n_accesses += __builtin_popcount(lanes);
    FOR_LANES(lane, lanes) data[lane] = find(lane, (bases[lane] + offset) & kept);
}

template <class T, Access access>
void move(Warp& warp, const Instruction& at, u32 lanes) {
    char* data[LANES];
    locate<access>(warp, at, lanes, sizeof(T) * at.count, data);
    for (int i = 0; i < at.count; ++i) {
        u64* held = warp.operand(at, 1 + i);
        FOR_LANES(lane, lanes) {
            if (access == READ) held[lane] = u64(((Untyped<T>*)data[lane])[i].value);
            else ((Untyped<T>*)data[lane])[i].value = T(held[lane]);
        }
    }
}

template <class T, class Function>
void atomic(Warp& warp, const Instruction& at, u32 lanes) {
    Function function;
    char* places[LANES];
    locate<ATOMIC>(warp, at, lanes, sizeof(T), places);
    FOR_LANES(lane, lanes) {
        Untyped<T>& held = *(Untyped<T>*)places[lane];
        const T old = held.value;
        held.value = function(old, from_bits<T>(warp.operand(at, 2)[lane]),
                              from_bits<T>(warp.operand(at, 3)[lane]));
        warp.operand(at, 1)[lane] = to_bits(old);
    }
}

// cp.async may write at any time until it is waited for. It counts as a write both when it
// starts and when it ends, and the data come only at the end.
inline void start_copy(Warp& warp, const Instruction& at, u32 lanes) {
    const u32 bytes = warp.operand(at, 2)[0];
    Accessor source{warp, at, bytes, READ}, target{warp, at, bytes, WRITE};
    memory.n_accesses += 2 * __builtin_popcount(lanes);
    FOR_LANES(lane, lanes) {
        Copy copy = {lane, warp.groups[lane], bytes, address_of(warp, at, lane)};
        memcpy(copy.data, source(lane, warp.operand(at, 1)[lane]), bytes);
        memset(target(lane, copy.target), 0x7f, bytes);
        warp.copies.push_back(copy);
    }
}

inline void commit_copies(Warp& warp, const Instruction&, u32 lanes) {
    FOR_LANES(lane, lanes) ++warp.groups[lane];
}

template <bool all>
void wait_for_copies(Warp& warp, const Instruction& at, u32 lanes) {
    std::erase_if(warp.copies, [&](const Copy& copy) {
        if (!(lanes >> copy.lane & 1)) return false;
        if (!all && copy.group + warp.operand(at, 0)[0] >= warp.groups[copy.lane]) return false;
        Accessor target{warp, at, copy.bytes, WRITE};
        memcpy(target(copy.lane, copy.target), copy.data, copy.bytes);
        return true;
    });
}

template <class T, class Function>
void define_atomic(Operations& table, const char* name, Function) {
    enter(table, name, type_name<T>, atomic<T, Function>);
}

#define DEFINE_ATOMIC(name, ...) \
    define_atomic<T>(table, "atom." name, [](T old, T a, T b) { return T(__VA_ARGS__); })

template <class T>
void define_accesses(Operations& table) {
    if constexpr (std::is_integral_v<T>) {
        enter(table, "ld", type_name<T>, move<T, READ>);
        enter(table, "st", type_name<T>, move<T, WRITE>);
    }
    if constexpr (sizeof(T) >= 4) DEFINE_ATOMIC("add", old + a);
    if constexpr (sizeof(T) >= 4 && std::is_integral_v<T>) {
        DEFINE_ATOMIC("min", std::min(old, a));
        DEFINE_ATOMIC("max", std::max(old, a));
    }
    if constexpr (sizeof(T) >= 4 && std::is_unsigned_v<T>) {
        DEFINE_ATOMIC("and", old & a);
        DEFINE_ATOMIC("or", old | a);
        DEFINE_ATOMIC("xor", old ^ a);
        DEFINE_ATOMIC("exch", a);
        DEFINE_ATOMIC("cas", old == a ? b : old);
    }
}

template <class... Types>
void define_memory(Operations& table) {
    (define_accesses<Types>(table), ...);
    table["cp.async"] = start_copy;
    table["cp.async.commit_group"] = commit_copies;
    table["cp.async.wait_group"] = wait_for_copies<false>;
    table["cp.async.wait_all"] = wait_for_copies<true>;
}
