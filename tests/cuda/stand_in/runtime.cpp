// Runs a kernel on the host, a block at a time, with a fibre for each thread.
//
// Kernels are compiled with -fsanitize=thread but linked to this file, not to the sanitizer. The
// compiler then reports every load and store here, where it is checked against the bounds of the
// launch's arrays, and against what other threads did to that word since the last barrier.

#undef _FORTIFY_SOURCE  // which forbids a jump to another stack
#define _XOPEN_SOURCE 700
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include "builtins.h"

namespace stand_in {
namespace {

constexpr unsigned LANES = 32, MOST_THREADS = 1024, MOST_REGIONS = 64;
constexpr size_t STACK = 32 * 1024 + 320, SHARED_LIMIT = 48 * 1024, GUARD = 4096;

enum State { READY, AT_WARP, AT_BLOCK, DONE };
enum Access { READ, WRITE, ATOMIC };

struct Fibre {
    jmp_buf start, resume;
    State state;
    bool started;
    int line;
    Word offered, visible;  // to a shuffle or a vote
};

struct Touch {
    unsigned thread, tick;  // thread 0 is nobody
};

struct History {
    Touch writer, reader, other_reader;
};

struct Region {
    char* begin;
    size_t bytes;
    History* words;    // null if the kernel cannot write here
    const char* name;  // of a shared array, or null
};

Fibre fibres[MOST_THREADS];
char* stacks;
unsigned n_fibres, current, block_number;
jmp_buf scheduler, failure;
Dim dimensions[4];
void (*kernel)(void**);
void** arguments;
Region regions[MOST_REGIONS];
unsigned n_regions, n_arrays;
unsigned tick, block_synced, warp_synced[MOST_THREADS / LANES];
Word n_accesses;
char message[300];

[[noreturn]] void fail(const char* format, ...) {
    va_list values;
    va_start(values, format);
    const int used = vsnprintf(message, 200, format, values);
    va_end(values);
    snprintf(message + used, 100, " (block %u, thread %u)", block_number, current);
    _longjmp(failure, 1);
}

unsigned this_thread() { return (block_number + 1) * MOST_THREADS + current; }

// Tell whether nothing orders an earlier access before the one being made.
inline bool unordered(Touch earlier, unsigned me) {
    if (earlier.thread == 0 || earlier.thread == me) return false;
    if (earlier.thread / MOST_THREADS != me / MOST_THREADS) return true;
    const bool same_warp = earlier.thread / LANES == me / LANES;
    return earlier.tick >= (same_warp ? warp_synced[current / LANES] : block_synced);
}

inline void record(const Region& region, History& word, Access access) {
    const unsigned me = this_thread();
    if (unordered(word.writer, me) ||
        (access == WRITE && (unordered(word.reader, me) || unordered(word.other_reader, me)))) {
        fail("race on %s", region.name ? region.name : "global memory");
    }
    if (access == WRITE) {
        word.writer = {me, tick};
    } else if (region.name && word.writer.thread == 0) {
        fail("read of %s before any write", region.name);
    } else if (access == READ) {
        if (word.reader.thread != me) word.other_reader = word.reader;
        word.reader = {me, tick};
    }
}

inline void check(const void* pointer, size_t bytes, Access access) {
    const size_t address = (size_t)pointer;
    if (address - (size_t)stacks < STACK * MOST_THREADS) return;
    ++n_accesses;
    for (unsigned r = n_regions; r-- > 0;) {
        const Region& region = regions[r];
        const size_t offset = address - (size_t)region.begin;
        if (offset >= region.bytes || offset + bytes > region.bytes) continue;
        if (!region.words && access != READ) fail("write to a const array");
        for (size_t w = offset / 4; region.words && w * 4 < offset + bytes; ++w) {
            record(region, region.words[w], access);
        }
        return;
    }
    fail("out-of-bounds %s of %zu bytes", access == READ ? "read" : "write", bytes);
}

void add_region(char* begin, size_t bytes, bool writable, const char* name) {
    History* words = writable ? (History*)calloc(bytes / 4 + 1, sizeof(History)) : nullptr;
    regions[n_regions++] = {begin, bytes, words, name};
}

void drop_regions(unsigned keep) {
    while (n_regions > keep) {
        const Region& region = regions[--n_regions];
        free(region.words);
        if (region.name) free(region.begin - GUARD);
    }
}

// Jumps cost far less than swapcontext, so a context serves only to get onto a new stack.
void fibre_main() {
    if (_setjmp(fibres[current].start)) {
        kernel(arguments);
        fibres[current].state = DONE;
    }
    _longjmp(scheduler, 1);
}

void make_fibre() {
    current = n_fibres++;
    ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = stacks + current * STACK;
    context.uc_stack.ss_size = STACK;
    context.uc_link = nullptr;
    makecontext(&context, fibre_main, 0);
    if (!_setjmp(scheduler)) setcontext(&context);
}

void run(unsigned thread) {
    current = thread;
    if (_setjmp(scheduler)) return;
    const bool started = std::exchange(fibres[current].started, true);
    _longjmp(started ? fibres[current].resume : fibres[current].start, 1);
}

void wait(State state, int line) {
    fibres[current].state = state;
    fibres[current].line = line;
    if (!_setjmp(fibres[current].resume)) _longjmp(scheduler, 1);
}

// If any of the threads waits in this way, all must, at one line. Tell whether they do.
bool release(unsigned first, unsigned end, State state) {
    unsigned waiting = first;
    while (waiting < end && fibres[waiting].state != state) ++waiting;
    if (waiting == end) return false;
    const int line = fibres[waiting].line;
    for (current = first; current < end; ++current) {
        Fibre& fibre = fibres[current];
        if (fibre.state != state || fibre.line != line) fail("not all threads reach line %d", line);
        fibre.state = READY;
        fibre.visible = fibre.offered;
    }
    return true;
}

void run_block(unsigned n_threads) {
    for (unsigned t = 0; t < n_threads; ++t) fibres[t].started = false;
    do {
        block_synced = ++tick;
        for (unsigned first = 0; first < n_threads; first += LANES) {
            warp_synced[first / LANES] = block_synced;
            do {
                for (unsigned t = first; t < first + LANES; ++t) run(t);
            } while (release(first, first + LANES, AT_WARP));
        }
    } while (release(0, n_threads, AT_BLOCK));
    drop_regions(n_arrays);
}

const Fibre* exchange(int line, unsigned mask, Word bits) {
    if (mask != 0xffffffffu) fail("only whole warps are modelled, line %d", line);
    fibres[current].offered = bits;
    wait(AT_WARP, line);
    return fibres + current / LANES * LANES;
}

}  // namespace

Dim dimension(Which which) {
    return which == THREAD_INDEX ? Dim{current, 0, 0} : dimensions[which];
}

void sync_block(int line) { wait(AT_BLOCK, line); }

void sync_warp(int line) {
    wait(AT_WARP, line);
    if (current % LANES == 0) warp_synced[current / LANES] = ++tick;
}

Word shuffle(int line, unsigned mask, Word bits, int from_lane) {
    return exchange(line, mask, bits)[from_lane % LANES].visible;
}

bool any(int line, unsigned mask, bool vote) {
    const Fibre* warp = exchange(line, mask, vote);
    for (unsigned lane = 0; lane < LANES; ++lane) vote |= warp[lane].visible;
    return vote;
}

void* shared(const char* name, unsigned long bytes) {
    size_t total = bytes;
    for (unsigned r = n_arrays; r < n_regions; ++r) {
        if (regions[r].name == name) return regions[r].begin;
        total += regions[r].bytes;
    }
    if (total > SHARED_LIMIT) fail("%zu bytes of shared memory are past the limit", total);
    add_region((char*)malloc(bytes + 2 * GUARD) + GUARD, bytes, true, name);
    return regions[n_regions - 1].begin;
}

Word atomic_max(Word* address, Word value) {
    check(address, sizeof value, ATOMIC);
    return std::exchange(*address, *address > value ? *address : value);
}

int atomic_add(int* address, int value) {
    check(address, sizeof value, ATOMIC);
    return std::exchange(*address, *address + value);
}

// `arrays` has an address, a size and a flag for writing each. Return null, or what went wrong.
// Blocks run last to first, so that a kernel cannot lean on the natural order.
EXPORTED const char* launch(void (*call)(void**), void** values, const Word* arrays, unsigned count,
                            unsigned grid_x, unsigned grid_y, unsigned n_threads, Word* accesses) {
    if (!stacks) stacks = (char*)malloc(STACK * MOST_THREADS);
    while (n_fibres < n_threads) make_fibre();
    kernel = call, arguments = values, n_arrays = count, n_accesses = 0, tick = 0;
    dimensions[BLOCK_SIZE] = {n_threads, 1, 1};
    dimensions[GRID_SIZE] = {grid_x, grid_y, 1};
    for (unsigned a = 0; a < count; ++a) {
        add_region((char*)arrays[3 * a], arrays[3 * a + 1], arrays[3 * a + 2], nullptr);
    }
    message[0] = 0;
    if (!_setjmp(failure)) {
        for (block_number = grid_x * grid_y; block_number-- > 0;) {
            dimensions[BLOCK_INDEX] = {block_number % grid_x, block_number / grid_x, 0};
            run_block(n_threads);
        }
    }
    drop_regions(0);
    *accesses = n_accesses;
    return message[0] ? message : nullptr;
}

#define HOOKS(n)                                                     \
    void __tsan_read##n(void* p) { check(p, n, READ); }              \
    void __tsan_write##n(void* p) { check(p, n, WRITE); }            \
    void __tsan_unaligned_read##n(void* p) { check(p, n, READ); }    \
    void __tsan_unaligned_write##n(void* p) { check(p, n, WRITE); }

extern "C" {
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
void __tsan_read_range(void* p, size_t n) { check(p, n, READ); }
void __tsan_write_range(void* p, size_t n) { check(p, n, WRITE); }
void* __tsan_memset(void* p, int byte, size_t n) { return check(p, n, WRITE), memset(p, byte, n); }
void* __tsan_memcpy(void* to, const void* from, size_t n) {
    return check(from, n, READ), check(to, n, WRITE), memcpy(to, from, n);
}
void __tsan_init() {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit() {}
}

}  // namespace stand_in
