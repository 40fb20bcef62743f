// The Python binding of travel times and delays.
#include "binding.hpp"
#include "times.hpp"

namespace gpuloc {
namespace {

using StridedInput = nb::ndarray<const float, nb::ndim<4>, nb::device::cpu>;
using StridedOutput = nb::ndarray<nb::ndim<4>, nb::device::cpu>;

// The fields of gpuloc.core.radial.RadialTable.
using RadialTable = std::tuple<Input<double>, Input<double>, Input<double>, Input<int64_t>,
                               Input<float>, double, size_t, double, double>;

Radial radial_of(const RadialTable& fields) {
  const auto& [stations, detours, shares, rows, table, range_step, n_ranges, top, step] = fields;
  return {matrix<double>(stations), detours.data(), matrix<double>(shares), matrix<int64_t>(rows),
          matrix<float>(table),     range_step,     n_ranges,               top,
          step};
}

template <class T, class Array>
Strided<T> strided(const Array& array) {
  Strided<T> view{static_cast<T*>(array.data()), {}, {}};
  for (int axis = 0; axis < 4; ++axis) {
    view.shape[axis] = array.shape(axis);
    view.strides[axis] = array.stride(axis);
  }
  return view;
}

template <class... Arguments>
bool fill_any(const StridedOutput& output, const Arguments&... arguments) {
  if (output.dtype() == nb::dtype<float>()) return fill_nodes(strided<float>(output), arguments...);
  if (output.dtype() == nb::dtype<int32_t>()) {
    return fill_nodes(strided<int32_t>(output), arguments...);
  }
  return fill_nodes(strided<uint16_t>(output), arguments...);
}

bool fill_from_table(const RadialTable& table, const Input<double>& x, const Input<double>& y,
                     const Input<float>& down2, const Input<float>& added_s, float period_s,
                     const StridedOutput& output, int threads) {
  const Radial radial = radial_of(table);
  return fill_any(output, added_s.data(), period_s, threads,
                  [&](size_t column, Run phases, float* seconds) {
                    radial.column(x.data()[column / y.size()], y.data()[column % y.size()],
                                  matrix<float>(down2), phases, seconds);
                  });
}

bool fill_from_times(const StridedInput& times_s, const Input<float>& added_s, float period_s,
                     const StridedOutput& output, int threads) {
  const auto times = strided<const float>(times_s);
  return fill_any(
      output, added_s.data(), period_s, threads,
      [&](size_t column, Run phases, float* to) { read_column(times, column, phases, to); });
}

void radial_at(const RadialTable& table, const Input<double>& points_m,
               const Output<double>& output) {
  const bool is_gradient = output.ndim() == 3;
  radial_of(table).at(matrix<double>(points_m), is_gradient ? nullptr : output.data(),
                      is_gradient ? output.data() : nullptr);
}

}  // namespace

void bind_times(nb::module_& module) {
  module.def("fill_from_table", fill_from_table, WithoutGil());
  module.def("fill_from_times", fill_from_times, WithoutGil());
  module.def("radial_at", radial_at);  // Most calls are too short to repay giving up the GIL.
}

}  // namespace gpuloc
