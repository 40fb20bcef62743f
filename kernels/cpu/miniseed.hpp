// Windows of miniSEED files, decoded straight into a block of samples.
//
// It takes sound records in the usual encodings, as the SEED manual 2.4 and the miniSEED 3
// specification define them. It refuses all else, which gpuloc.formats then leaves to libmseed.
#pragma once

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <cmath>
#include <numeric>
#include <vector>

#include "memory.hpp"

namespace gpuloc::miniseed {

struct Refused {};

inline void require(bool condition) {
  if (!condition) throw Refused{};
}

enum Encoding { kInt16 = 1, kInt32 = 3, kFloat32 = 4, kFloat64 = 5, kSteim1 = 10, kSteim2 = 11 };

// Bytes that hold numbers in one order.
struct Bytes {
  const uint8_t* data;
  int64_t size;
  bool is_big;

  template <class T>
  T unchecked(int64_t at) const {
    require(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__);
    uint64_t bits = 0;
    std::memcpy(&bits, data + at, sizeof(T));
    if (is_big) bits = __builtin_bswap64(bits) >> (64 - 8 * sizeof(T));
    return load<T>(&bits);
  }

  template <class T>
  T get(int64_t at) const {
    require(at + int64_t(sizeof(T)) <= size);
    return unchecked<T>(at);
  }

  Bytes part(int64_t first, int64_t stop, bool is_big) const {
    require(first <= stop && stop <= size);
    return {data + first, stop - first, is_big};
  }
};

// The CRC-32C of a record of version 3, in which its own four bytes count as zero.
inline uint32_t checksum(Bytes record) {
  static const auto table = [] {
    std::array<uint32_t, 256> remainders;
    for (uint32_t byte = 0; byte < 256; ++byte) {
      uint32_t crc = byte;
      for (int bit = 0; bit < 8; ++bit) crc = crc >> 1 ^ (crc & 1 ? 0x82f63b78 : 0);
      remainders[byte] = crc;
    }
    return remainders;
  }();
  uint32_t crc = ~0u;
  for (int64_t i = 0; i < record.size; ++i) {
    crc = crc >> 8 ^ table[(crc ^ (i / 4 == 7 ? 0 : record.data[i])) & 0xff];
  }
  return ~crc;
}

struct Record {
  int64_t start_ns, count;
  int encoding = -1;
  Bytes payload{};

  // The bytes may go on past its end.
  explicit Record(Bytes bytes) {
    bytes.get<uint8_t>(0) == 'M' ? parse_version_3(bytes) : parse_version_2(bytes);
  }

 private:
  // From the year, day, hour, minute and second, which both versions write alike.
  static int64_t whole_second_ns(Bytes header, int at) {
    const int64_t year = header.get<uint16_t>(at), day = header.get<uint16_t>(at + 2);
    const int64_t hour = header.get<uint8_t>(at + 4), minute = header.get<uint8_t>(at + 5);
    const int64_t second = header.get<uint8_t>(at + 6), past = year - 1;
    require(1900 <= year && year <= 2100 && 1 <= day && day <= 366);
    require(hour < 24 && minute < 60 && second <= 60);
    const int64_t days = 365 * (year - 1970) + past / 4 - past / 100 + past / 400 - 477 + day - 1;
    return (((days * 24 + hour) * 60 + minute) * 60 + second) * 1'000'000'000;
  }

  void parse_version_2(Bytes bytes) {
    const uint8_t century = bytes.get<uint8_t>(20);
    bytes.is_big = century == 7 || century == 8;
    const int64_t ticks = std::min<int>(bytes.get<uint16_t>(28), 9999);  // as the index mends it
    const int64_t correction = bytes.get<uint8_t>(36) & 2 ? 0 : bytes.get<int32_t>(40);
    start_ns = whole_second_ns(bytes, 20) + 100'000 * (ticks + correction);
    count = bytes.get<uint16_t>(30);
    for (int at = bytes.get<uint16_t>(46), last = 47; at > last;) {
      const int blockette = bytes.get<uint16_t>(at);
      if (blockette == 1001) start_ns += 1000 * bytes.get<int8_t>(at + 5);
      if (blockette == 1000) {
        const int exponent = bytes.get<uint8_t>(at + 6), first = bytes.get<uint16_t>(44);
        require(exponent < 31 && first > at && bytes.get<uint8_t>(at + 5) == bytes.is_big);
        encoding = bytes.get<uint8_t>(at + 4);
        payload = bytes.part(first, 1 << exponent, bytes.is_big);
      }
      last = at, at = bytes.get<uint16_t>(at + 2);
    }
  }

  void parse_version_3(Bytes bytes) {
    bytes.is_big = false;
    start_ns = whole_second_ns(bytes, 8) + bytes.get<uint32_t>(4);
    encoding = bytes.get<uint8_t>(15), count = bytes.get<uint32_t>(24);
    const int64_t first = 40 + bytes.get<uint8_t>(33) + bytes.get<uint16_t>(34);
    const int64_t stop = first + bytes.get<uint32_t>(36);
    payload = bytes.part(first, stop, encoding >= kSteim1);
    require(checksum(bytes.part(0, stop, false)) == bytes.get<uint32_t>(28));
  }
};

// How one word of a Steim frame holds its differences: each is (word << left) >> right.
struct Packing {
  typedef uint32_t Words __attribute__((vector_size(32)));
  typedef int32_t Differences __attribute__((vector_size(32)));
  Words left;
  int64_t right, count;
};

// By a word's two bits in the frame's first word, and then its own top two.
inline std::array<Packing, 16> packings(int encoding, bool is_big) {
  constexpr int kSteim2Counts[8] = {0, 1, 2, 3, 5, 6, 7, 0};
  std::array<Packing, 16> table{};
  for (int code = 4; code < 16; ++code) {
    const bool is_whole_bytes = code < 8 || encoding == kSteim1;
    const int count = is_whole_bytes ? 8 >> code / 4 : kSteim2Counts[code - 8];
    const int bits = count ? (is_whole_bytes ? 32 : 30) / count : 32;
    table[code].count = count, table[code].right = 32 - bits;
    for (int i = 0; i < count; ++i) {
      table[code].left[i] = 32 - bits * (is_whole_bytes && !is_big ? i + 1 : count - i);
    }
  }
  return table;
}

// Writes a record's first sample and then its differences, and up to 128 that mean nothing.
template <bool kIsBig>
void unpack_steim(const Record& record, uint32_t* to) {
  static const std::array tables = {packings(kSteim1, kIsBig), packings(kSteim2, kIsBig)};
  const Bytes frames{record.payload.data, record.payload.size, kIsBig};
  const Packing* table = tables[record.encoding == kSteim2].data();
  const uint32_t* const stop = to + record.count;
  uint32_t* next = to;
  for (int64_t frame = 0; next < stop; frame += 64) {
    require(frame + 64 <= frames.size);
    // The first frame begins with the first and the last sample.
    const uint32_t codes = frames.unchecked<uint32_t>(frame) & (frame ? ~0u : ~0u >> 6);
    GPULOC_UNROLL
    for (int i = 1; i < 16; ++i) {
      const uint32_t word = frames.unchecked<uint32_t>(frame + 4 * i);
      const Packing& packing = table[(codes >> (30 - 2 * i) & 3) << 2 | word >> 30];
      const auto differences = Packing::Differences(word << packing.left) >> packing.right;
      std::memcpy(next, &differences, sizeof differences);
      next += packing.count;
    }
  }
  to[0] = frames.get<uint32_t>(4);
}

// Writes some of a record's samples. All differences together must give its last one.
template <class T>
void undo_steim(const Record& record, int64_t first, int64_t count, T* to) {
  static thread_local Scratch scratch;
  require(record.count <= 2 * record.payload.size);
  uint32_t* differences = scratch.reserve<uint32_t>(record.count + 128);
  (record.payload.is_big ? unpack_steim<true> : unpack_steim<false>)(record, differences);
  uint32_t sum = std::accumulate(differences, differences + first, 0u);
  GPULOC_UNROLL
  for (int64_t i = 0; i < count; ++i) to[i] = T(int32_t(sum += differences[first + i]));
  sum = std::accumulate(differences + first + count, differences + record.count, sum);
  require(sum == record.payload.get<uint32_t>(8));
}

// The fields of gpuloc.backends.cpu.miniseed.RECORD_RUN.
struct RecordRun {
  int64_t path, file_bytes, start_ns, count, n_records, record_bytes, offset, listed;
  double rate_hz;
};

class Reader {
 public:
  Reader(const char* paths, const int64_t* offsets) : paths_(paths), offsets_(offsets) {}
  Reader(const Reader&) = delete;
  ~Reader() { close_file(); }

  // Writes a half-open range of a run's samples.
  template <class T>
  void read(const RecordRun& run, int64_t first, int64_t stop, T* to) {
    open_file(run);
    for (int64_t number = holder(run, first), at = first; at < stop; ++number) {
      const Record record = fetch(run, number, 1 + 1.0 * (stop - at) / run.count * run.n_records);
      const int64_t start = first_sample(run, record), until = std::min(stop, start + record.count);
      require((at == first ? start <= at : start == at) && at < until);
      decode(record, at - start, until - at, to + at - first);
      at = until;
    }
  }

 private:
  static constexpr int64_t kMostBytes = 1 << 17, kGuesses = 4;

  static int64_t first_sample(const RecordRun& run, const Record& record) {
    return std::llrint(double(__int128(record.start_ns) - run.start_ns) * run.rate_hz / 1e9);
  }

  int64_t offset(const RecordRun& run, int64_t number) const {
    return run.listed < 0 ? run.offset + number * run.record_bytes : offsets_[run.listed + number];
  }

  void close_file() {
    if (file_ >= 0) close(file_);
    file_ = path_ = -1, held_bytes_ = 0;
  }

  void open_file(const RecordRun& run) {
    if (run.path == path_) return;
    close_file();
    struct stat status;
    file_ = open(paths_ + run.path, O_RDONLY | O_CLOEXEC);
    require(file_ >= 0 && !fstat(file_, &status) && status.st_size >= run.file_bytes);
    path_ = run.path;
  }

  // Returns a record. If it must be read, so are up to `ahead` that lie directly behind it.
  Record fetch(const RecordRun& run, int64_t number, int64_t ahead) {
    require(number < run.n_records);
    const int64_t start = offset(run, number);
    int64_t stop = std::min(start + run.record_bytes, run.file_bytes);
    if (start < held_from_ || stop > held_from_ + held_bytes_) {
      const int64_t last = std::min(number + ahead, run.n_records - 1);
      while (number < last && offset(run, number + 1) <= stop && stop - start < kMostBytes) {
        stop = offset(run, ++number) + run.record_bytes;
      }
      require(start < stop);
      held_.resize(std::max<size_t>(held_.size(), stop - start));
      held_from_ = start, held_bytes_ = pread(file_, held_.data(), stop - start, start);
    }
    return Record({held_.data() + start - held_from_, held_from_ + held_bytes_ - start, true});
  }

  // Neighbours hold about as many samples, so each record that is read tells where to try next.
  // Where that fails, the rest is halved.
  int64_t holder(const RecordRun& run, int64_t sample) {
    int64_t low = 0, high = run.n_records - 1, guess = 1.0 * sample / run.count * run.n_records;
    for (int tries = 0; low < high; ++tries) {
      const int64_t number = tries < kGuesses ? std::clamp(guess, low, high) : (low + high) / 2;
      const Record record = fetch(run, number, 0);
      const int64_t later = sample - first_sample(run, record);
      require(record.count > 0);
      if (0 <= later && later < record.count) return number;
      later < 0 ? high = number - 1 : low = number + 1;
      guess = number + std::floor(1.0 * later / record.count);
    }
    return low;
  }

  template <class T>
  void decode(const Record& record, int64_t first, int64_t count, T* to) {
    auto copy = [&](auto sample) {
      using Sample = decltype(sample);
      const Bytes from = record.payload;
      bool is_exact = true;  // It is not if a sample is no number, or does not fit.
      require(record.count * int64_t(sizeof(Sample)) <= from.size);
      require(std::is_integral_v<Sample> || !std::is_integral_v<T>);
      for (int64_t i = 0; i < count; ++i) {
        sample = from.unchecked<Sample>((first + i) * sizeof(Sample));
        to[i] = T(sample);
        is_exact &= double(to[i]) - double(sample) == 0;
      }
      require(is_exact);
    };
    switch (record.encoding) {
      case kInt16: return copy(int16_t());
      case kInt32: return copy(int32_t());
      case kFloat32: return copy(float());
      case kFloat64: return copy(double());
    }
    require(record.encoding == kSteim1 || record.encoding == kSteim2);
    require(!std::is_same_v<T, float>);
    undo_steim(record, first, count, to);
  }

  const char* paths_;
  const int64_t* offsets_;
  int file_ = -1;
  int64_t path_ = -1, held_from_ = 0, held_bytes_ = 0;
  std::vector<uint8_t> held_;
};

}  // namespace gpuloc::miniseed
