// The Python binding of the decoder, the filters, the mean powers and template matching.
#include "binding.hpp"
#include "correlate.hpp"
#include "filter.hpp"
#include "miniseed.hpp"
#include "powers.hpp"
#include "resample.hpp"

namespace gpuloc {
namespace {

// Calls `body` with the data of an array of int32, float32 or float64.
template <class Array, class Body>
void with_samples(const Array& samples, const Body& body) {
  void* data = const_cast<void*>(static_cast<const void*>(samples.data()));
  if (samples.dtype() == nb::dtype<int32_t>()) return body(static_cast<int32_t*>(data));
  if (samples.dtype() == nb::dtype<float>()) return body(static_cast<float*>(data));
  body(static_cast<double*>(data));
}

// A row of `parts` is a run, its first sample and the one after its last, and where they go.
void read_records(const Input<uint8_t>& paths, const Input<int64_t>& offsets,
                  const Input<uint8_t>& runs, const Input<int64_t>& parts, const AnyOutput& samples,
                  const Output<bool>& is_read) {
  miniseed::Reader reader(reinterpret_cast<const char*>(paths.data()), offsets.data());
  for (size_t row = 0; row < parts.shape(0); ++row) {
    const int64_t* part = parts.data() + 4 * row;
    const auto run = load<miniseed::RecordRun>(runs.data() + part[0] * sizeof(miniseed::RecordRun));
    try {
      with_samples(samples, [&](auto* to) { reader.read(run, part[1], part[2], to + part[3]); });
      is_read.data()[row] = true;
    } catch (const miniseed::Refused&) {
      is_read.data()[row] = false;
    }
  }
}

void filter_sections(const Input<double>& sections, const Output<double>& samples,
                     const Output<double>& state) {
  const size_t n_sections = sections.shape(0), n_samples = samples.shape(1);
  // A pick's window takes less time than getting the GIL back from another thread.
  std::optional<nb::gil_scoped_release> release;
  if (samples.size() > 20'000) release.emplace();
  filter_rows(sections.data(), n_sections, samples.data(), samples.shape(0), n_samples,
              state.data());
}

// A row of `segments` is where one starts and stops, and the fewest samples of a flat stretch.
std::vector<int64_t> flat_stretches(const AnyInput& samples, const Input<int64_t>& segments) {
  std::vector<int64_t> edges;
  with_samples(samples, [&](const auto* from) {
    for (size_t row = 0; row < segments.shape(0); ++row) {
      const int64_t* own = segments.data() + 3 * row;
      list_flat_stretches(from, own[0], own[1], own[2], edges);
    }
  });
  return edges;
}

// The arguments are those of gpuloc.core.powers.PowerRuns, with its `tables`.
void fill_powers(const AnyInput& samples, const Input<int64_t>& runs, const Input<double>& timing,
                 const Input<double>& sections, const Output<double>& state,
                 std::vector<int> exponents, const AnyOutput& powers, int threads) {
  const size_t n_bands = powers.shape(2), n_columns = powers.shape(3);
  std::vector<PowerRun> lanes;
  for (size_t run = 0; run < runs.shape(0); ++run) {
    const auto [first, filter, count, resume, channel, column] =
        load<std::array<size_t, 6>>(runs.data() + 6 * run);
    const double edge = timing.data()[2 * run], step = timing.data()[2 * run + 1];
    decltype(PowerRun::samples) own;
    with_samples(samples, [&own, at = first](const auto* from) { own = from + at; });
    const double* bank = sections.data() + filter * n_bands * kSections * 6;
    lanes.push_back({own, size_t(std::ceil(edge + step * count)), sections.size() ? bank : nullptr,
                     state.data() + run * n_bands * kSections * 2, edge, step, count, resume,
                     channel * n_bands * n_columns + column});
  }
  PowerOutput output{static_cast<float*>(powers.data()), powers.shape(1) * n_bands * n_columns,
                     n_bands, n_columns, std::move(exponents)};
  if (powers.dtype() == nb::dtype<double>()) output.values = static_cast<double*>(powers.data());
  mean_powers(std::move(lanes), output, threads);
}

// A row of `segments` is where one starts, its length, and its row and columns in the output.
void resample_segments(const AnyInput& samples, const Input<int64_t>& segments,
                       const Input<double>& offsets, const Input<double>& steps,
                       const Input<double>& sections, double ratio, long jumps, long reach,
                       long median_jumps, const Output<float>& values, int threads) {
  parallel_runs(segments.shape(0), threads_for(10.0 * values.size(), threads), [&](Run run) {
    std::vector<double> own;
    for (size_t n = run.first; n < run.last; ++n) {
      const int64_t* row = segments.data() + 5 * n;
      with_samples(samples, [&](auto* from) { own.assign(from + row[0], from + row[0] + row[1]); });
      Glitches{ratio, jumps, reach, median_jumps}.remove(own);
      resample(own, sections.data() + 18 * n, offsets.data()[n], steps.data()[n], row[3], row[4],
               values.data() + row[2] * values.shape(1));
    }
  });
}

// Calls `body(channel, its samples, its output)` for each row.
template <class Body>
void each_channel(const Input<float>& samples, const Output<float>& output, int threads, Body body) {
  parallel_for(samples.shape(0), threads_for(samples.size(), threads), [&](size_t row) {
    body(row, samples.data() + row * samples.shape(1), output.data() + row * output.shape(1));
  });
}

void convolve_rows(const Input<float>& samples, const Input<double>& filters,
                   const Output<float>& filtered, int threads) {
  const size_t n_taps = filters.shape(1);
  each_channel(samples, filtered, threads, [&](size_t row, const float* from, float* to) {
    convolve_row(from, filters.data() + row * n_taps, n_taps, filtered.shape(1), to);
  });
}

void fill_inverse_norms(const Input<float>& samples, const Output<float>& scales, int threads) {
  each_channel(samples, scales, threads, [&](size_t, const float* from, float* to) {
    inverse_norms(from, samples.shape(1) - scales.shape(1) + 1, scales.shape(1), to);
  });
}

void correlate(const Input<float>& waveforms, const Input<float>& scales,
               const Input<float>& templates, const Input<int32_t>& channels, int threads,
               const Output<float>& sums) {
  const Correlation correlation{matrix<float>(waveforms), matrix<float>(scales), templates.data(),
                                matrix<int32_t>(channels), templates.shape(2)};
  correlation.write(sums.data(), threads);
}

}  // namespace

void bind_signal(nb::module_& module) {
  module.def("read_records", read_records, WithoutGil());
  module.def("filter_sections", filter_sections);
  module.def("flat_stretches", flat_stretches, WithoutGil());
  module.def("fill_powers", fill_powers, WithoutGil());
  module.def("resample", resample_segments, WithoutGil());
  module.def("convolve_rows", convolve_rows, WithoutGil());
  module.def("inverse_norms", fill_inverse_norms, WithoutGil());
  module.def("correlate", correlate, WithoutGil());
  module.attr("CORRELATION_TILE") = Correlation::kTile;
}

}  // namespace gpuloc
