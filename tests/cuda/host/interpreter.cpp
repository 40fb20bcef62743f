// Runs a kernel a block at a time, and a block a warp at a time from one barrier to the next.
//
// Races are found from what the barriers order, so they show whatever the order of running.

#include <cfenv>
#include <cstdlib>
#include <memory>

#include "arithmetic.hpp"
#include "memory.hpp"

namespace {

// The first registers, as SPECIAL_REGISTERS in ptx.py. Those up to GRID_SIZE have an x, y and z.
enum { THREAD = 0, BLOCK_SIZE = 3, BLOCK = 6, GRID_SIZE = 9, LANE = 12, N_SPECIAL };

// As Launch in interpreter.py.
struct Launch {
    const Instruction* code;
    const u64* constants;  // pairs of a register and its bits
    Region* regions;
    u32 n_constants, n_regions, n_registers, grain, seeks_races;
    u32 grid[3], block[3];
    u64 n_accesses;
};

enum Shuffle { INDEX, UP, DOWN, BUTTERFLY };

// The operands are the result, whether the lane was in range, the value, the lane and its limits.
template <Shuffle mode>
void shuffle(Warp& warp, const Instruction& at, u32 lanes) {
    u64 values[LANES];
    FOR_LANES(lane, lanes) {
        const int step = warp.operand(at, 3)[lane] & 31, limits = warp.operand(at, 4)[lane];
        const int segment = limits >> 8 & 31, first = lane & segment;
        const int limit = first | (limits & 31 & ~segment);
        const int wanted = mode == INDEX  ? first | (step & ~segment)
                           : mode == UP   ? int(lane) - step
                           : mode == DOWN ? int(lane) + step
                                          : int(lane) ^ step;
        const bool is_in_range = mode == UP ? wanted >= limit : wanted <= limit;
        const u32 from = is_in_range ? wanted : lane;
        if (!(lanes >> from & 1)) fail(at, warp.first_thread + lane, "shuffle from an idle lane");
        values[lane] = warp.operand(at, 2)[from];
        warp.operand(at, 1)[lane] = is_in_range;
    }
    commit(warp.operand(at, 0), values, lanes);
}

enum Vote { ANY, ALL, BALLOT };

template <Vote mode>
void vote(Warp& warp, const Instruction& at, u32 lanes) {
    u32 ayes = 0;
    FOR_LANES(lane, lanes) ayes |= u32(warp.operand(at, 1)[lane] & 1) << lane;
    const u32 outcome = mode == ANY ? ayes != 0 : mode == ALL ? ayes == lanes : ayes;
    FOR_LANES(lane, lanes) warp.operand(at, 0)[lane] = outcome;
}

void synchronise_warp(Warp& warp, const Instruction& at, u32 lanes) {
    if (lanes != warp.alive) fail(at, warp.first_thread, "a partial __syncwarp is not modelled");
    warp.synchronised = ++memory.tick;
}

Operations all_operations() {
    Operations table;
    define_arithmetic(table);
    define_memory<u8, s8, u16, s16, u32, s32, u64, s64, f32, f64>(table);
    table["shfl.idx.u32"] = shuffle<INDEX>;
    table["shfl.up.u32"] = shuffle<UP>;
    table["shfl.down.u32"] = shuffle<DOWN>;
    table["shfl.bfly.u32"] = shuffle<BUTTERFLY>;
    table["vote.any.pred"] = vote<ANY>;
    table["vote.all.pred"] = vote<ALL>;
    table["vote.ballot.u32"] = vote<BALLOT>;
    table["bar.warp"] = synchronise_warp;
    table["call"] = [](Warp& warp, const Instruction& at, u32) {
        fail(at, warp.first_thread, "a call that was not inlined is not modelled");
    };
    return table;
}

u32 guarded(Warp& warp, const Instruction& at, u32 lanes) {
    if (at.guard < 0) return lanes;
    u32 set = 0;
    const u64* guard = warp.registers[at.guard].lanes;
    for (u32 lane = 0; lane < LANES; ++lane) set |= u32(guard[lane] & 1) << lane;
    return lanes & (at.guard_is_negated ? ~set : set);
}

void operate(Warp& warp, const Instruction& at, u32 lanes) {
    constexpr int MODES[] = {FE_TONEAREST, FE_TOWARDZERO, FE_DOWNWARD, FE_UPWARD};
    if (at.rounding) fesetround(MODES[at.rounding]);
    at.operation(warp, at, lanes);
    if (at.rounding) fesetround(FE_TONEAREST);
}

void send(Warp& warp, u32 lanes, s32 place) { FOR_LANES(lane, lanes) warp.next[lane] = place; }

// Run some lanes from `place` until they part, wait, or come to where others are.
void run_together(Warp& warp, const Instruction* code, u32 lanes, s32 place, s32 others) {
    while (place < others) {
        const Instruction& at = code[place];
        const u32 active = guarded(warp, at, lanes);
        if (!active) {
            ++place;
        } else if (at.flow == PLAIN) {
            operate(warp, at, active);
            ++place;
        } else if (at.flow == BRANCH && active == lanes) {
            place = at.offset;
        } else {
            send(warp, lanes & ~active, place + 1);
            send(warp, active, at.flow == BRANCH ? at.offset : place);
            if (at.flow == EXIT) warp.alive &= ~active;
            else if (at.flow != BRANCH) warp.waiting |= active;
            return;
        }
    }
    send(warp, lanes, place);
}

// Run a collective instruction that all its lanes have come to. Tell whether there was one.
bool run_collective(Warp& warp, const Instruction* code) {
    FOR_LANES(lane, warp.waiting) {
        const s32 place = warp.next[lane];
        if (code[place].flow != COLLECTIVE) continue;
        const u32 members = warp.registers[code[place].members].lanes[lane] & warp.alive;
        bool is_ready = (members >> lane & 1) && !(members & ~warp.waiting);
        FOR_LANES(member, members) is_ready &= warp.next[member] == place;
        if (!is_ready) continue;
        operate(warp, code[place], members);
        send(warp, members, place + 1);
        warp.waiting &= ~members;
        return true;
    }
    return false;
}

// Run a warp until no lane can go on. The lanes furthest back go first, so that they meet again.
void run_warp(Warp& warp, const Instruction* code) {
    do {
        while (const u32 ready = warp.alive & ~warp.waiting) {
            s32 first = INT32_MAX, second = INT32_MAX;
            u32 lanes = 0;
            FOR_LANES(lane, ready) first = std::min(first, warp.next[lane]);
            FOR_LANES(lane, ready) {
                if (warp.next[lane] == first) lanes |= 1u << lane;
                else second = std::min(second, warp.next[lane]);
            }
            run_together(warp, code, lanes, first, second);
        }
    } while (run_collective(warp, code));
}

void run_block(std::vector<Warp>& warps, const Instruction* code, u32 n_threads) {
    for (Warp& warp : warps) {
        warp.alive = ALL_LANES >> (LANES - std::min(LANES, n_threads - warp.first_thread));
        warp.waiting = 0;
        warp.copies.clear();
        send(warp, ALL_LANES, 0);
    }
    while (true) {
        memory.block_synchronised = ++memory.tick;
        s32 barrier = -1;
        for (Warp& warp : warps) {
            warp.synchronised = memory.block_synchronised;
            run_warp(warp, code);
            if (warp.waiting) barrier = warp.next[__builtin_ctz(warp.waiting)];
        }
        if (barrier < 0) return;
        for (u32 thread = 0; thread < n_threads; ++thread) {
            Warp& warp = warps[thread / LANES];
            if (code[barrier].flow != BLOCK_BARRIER || !(warp.waiting >> thread % LANES & 1) ||
                warp.next[thread % LANES]++ != barrier) {
                fail(code[barrier], thread, "not all threads reach a barrier or shuffle");
            }
        }
        for (Warp& warp : warps) warp.waiting = 0;
    }
}

void fill(Register& target, u64 bits) { std::fill_n(target.lanes, LANES, bits); }

u32 coordinate(u64 number, const u32* sizes, int axis) {
    for (int i = 0; i < axis; ++i) number /= sizes[i];
    return number % sizes[axis];
}

// Blocks run last to first, so that a kernel cannot lean on the natural order.
void run_grid(const Launch& launch) {
    static std::vector<Register> registers;
    const u32 n_threads = launch.block[0] * launch.block[1] * launch.block[2];
    std::vector<Warp> warps((n_threads + LANES - 1) / LANES);
    registers.resize(std::max(registers.size(), warps.size() * launch.n_registers));
    for (u32 w = 0; w < warps.size(); ++w) {
        Register* own = warps[w].registers = &registers[w * launch.n_registers];
        warps[w].first_thread = w * LANES;
        for (u32 i = 0; i < launch.n_constants; ++i) {
            fill(own[launch.constants[2 * i]], launch.constants[2 * i + 1]);
        }
        for (int axis = 0; axis < 3; ++axis) {
            fill(own[BLOCK_SIZE + axis], launch.block[axis]);
            fill(own[GRID_SIZE + axis], launch.grid[axis]);
            for (u32 lane = 0; lane < LANES; ++lane) {
                own[THREAD + axis].lanes[lane] = coordinate(w * LANES + lane, launch.block, axis);
                own[LANE].lanes[lane] = lane;
            }
        }
    }
    for (memory.block = launch.grid[0] * launch.grid[1] * launch.grid[2]; memory.block-- > 0;) {
        for (Warp& warp : warps) {
            for (int axis = 0; axis < 3; ++axis) {
                fill(warp.registers[BLOCK + axis], coordinate(memory.block, launch.grid, axis));
            }
        }
        run_block(warps, launch.code, n_threads);
    }
}

}  // namespace

extern "C" Operation find_operation(const char* name) {
    static const Operations table = all_operations();
    const auto found = table.find(name);
    return found == table.end() ? nullptr : found->second;
}

// Return null, or what went wrong. One launch runs at a time.
extern "C" const char* run(Launch* launch) {
    static Fault last;
    memory = {launch->regions, launch->regions + launch->n_regions, launch->grain};
    for (Region* region = memory.regions; region != memory.end; ++region) {
        if (launch->seeks_races && (region->space == GLOBAL || region->space == SHARED)) {
            region->words = (History*)calloc((region->bytes >> memory.grain) + 1, sizeof(History));
        }
    }
    last.message[0] = 0;
    try {
        run_grid(*launch);
    } catch (const Fault& fault) {
        last = fault;
    }
    for (Region* region = memory.regions; region != memory.end; ++region) free(region->words);
    launch->n_accesses = memory.n_accesses;
    return last.message[0] ? last.message : nullptr;
}
