// Large arrays that are filled after they are made.
#pragma once

#include <memory>

#include "simd.hpp"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace gpuloc {

// Memory that is not touched until it is used. As in NumPy, a large array asks for huge pages,
// which make both the first touch and scattered reads cheaper.
template <class T>
std::unique_ptr<T[]> uninitialised(size_t count) {
  std::unique_ptr<T[]> memory(new T[count]);
#ifdef MADV_HUGEPAGE
  constexpr size_t kHugePage = 2 << 20;
  const size_t start = size_t(memory.get()), first = round_up(start, kHugePage);
  const size_t last = (start + count * sizeof(T)) / kHugePage * kHugePage;
  if (first < last) madvise(reinterpret_cast<void*>(first), last - first, MADV_HUGEPAGE);
#endif
  return memory;
}

// Memory that a thread keeps between calls, since fresh pages cost more than a short search.
class Scratch {
 public:
  template <class T>
  T* reserve(size_t count) {
    const size_t vectors = divide_up(count * sizeof(T), kVectorBytes);
    if (vectors > capacity_) {
      capacity_ = 0;
      memory_.reset();
      memory_ = uninitialised<Aligned>(vectors);
      capacity_ = vectors;
    }
    return reinterpret_cast<T*>(memory_.get());
  }

 private:
  struct alignas(kVectorBytes) Aligned {
    char bytes[kVectorBytes];
  };
  std::unique_ptr<Aligned[]> memory_;
  size_t capacity_ = 0;
};

}  // namespace gpuloc
