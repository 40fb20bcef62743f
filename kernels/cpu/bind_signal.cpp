// The Python binding of the decoder, the filters, the mean powers and the correlation.
#include "binding.hpp"
#include "correlate.hpp"
#include "filter.hpp"
#include "miniseed.hpp"
#include "powers.hpp"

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
  for (size_t row = 0; row < samples.shape(0); ++row) {
    filter_row(sections.data(), n_sections, samples.data() + row * n_samples, n_samples,
               state.data() + row * 2 * n_sections);
  }
}

// The fields of gpuloc.core.powers.PowerRun.
using PowerRun = std::tuple<AnyInput, Input<double>, Output<double>, double, double, size_t, size_t,
                             size_t, size_t>;

void fill_powers(const std::vector<PowerRun>& runs, std::vector<int> exponents,
                 const AnyOutput& powers, int threads) {
  const size_t n_bands = powers.shape(2), n_columns = powers.shape(3);
  std::vector<BandRun> lanes;
  for (const auto& [samples, sections, state, edge, step, count, resume, channel, column] : runs) {
    for (size_t band = 0; band < n_bands; ++band) {
      BandRun& lane = lanes.emplace_back(
          BandRun{static_cast<const double*>(samples.data()), samples.size(),
                  sections.size() ? sections.data() + band * kSections * 6 : nullptr,
                  state.data() + band * kSections * 2, edge, step, count, resume,
                  (channel * n_bands + band) * n_columns + column});
      if (samples.dtype() == nb::dtype<float>()) {
        lane.samples = static_cast<const float*>(samples.data());
      } else if (samples.dtype() == nb::dtype<int32_t>()) {
        lane.samples = static_cast<const int32_t*>(samples.data());
      }
    }
  }
  PowerOutput output{static_cast<float*>(powers.data()), powers.shape(1) * n_bands * n_columns,
                     std::move(exponents)};
  if (powers.dtype() == nb::dtype<double>()) output.values = static_cast<double*>(powers.data());
  mean_powers(std::move(lanes), output, threads);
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
  module.def("fill_powers", fill_powers, WithoutGil());
  module.def("correlate", correlate, WithoutGil());
  module.attr("CORRELATION_TILE") = Correlation::kTile;
}

}  // namespace gpuloc
