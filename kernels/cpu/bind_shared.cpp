// The Python binding of the kernels that the CPU shares with CUDA. Each takes the number of warps,
// and then the arguments that it has on a GPU.
#include "binding.hpp"
#include "parallel.hpp"
#include "warp.hpp"

namespace gpuloc::shared {
#include "../cuda/envelope.cu"
#include "../cuda/fit.cu"
#include "../cuda/onset.cu"
#include "../cuda/peaks.cu"
#include "../cuda/picker.cu"
#include "../cuda/points.cu"
#include "../cuda/rows.cu"
#include "../cuda/stretches.cu"
#include "../cuda/times.cu"
}  // namespace gpuloc::shared

namespace gpuloc {
namespace {

// An array must have its parameter's very type, for a converted copy would not outlive this call.
template <class T>
__attribute__((noinline)) T argument(nb::handle given) {
  if constexpr (std::is_pointer_v<T>) {
    if (given.is_none()) return nullptr;
    return nb::cast<Output<std::remove_pointer_t<T>>>(given, false).data();
  } else if constexpr (std::is_class_v<T>) {  // A struct comes as its bytes.
    const auto content = nb::steal<nb::bytes>(PyBytes_FromObject(given.ptr()));
    if (!content) throw nb::python_error();
    if (content.size() != sizeof(T)) throw nb::type_error("the kernels are stale: build them again");
    return load<T>(content.data());
  } else {
    return nb::cast<T>(given);
  }
}

template <class... Parameters, size_t... kPlace>
std::tuple<Parameters...> converted(const nb::args& given, std::index_sequence<kPlace...>) {
  return {argument<Parameters>(given[kPlace])...};
}

template <class... Parameters>
void bind(nb::module_& module, const char* name, void (*kernel)(Parameters...)) {
  module.def(name, [kernel](int warps, nb::args given) {
    if (given.size() != sizeof...(Parameters)) throw nb::type_error("wrong number of arguments");
    const auto arguments = converted<Parameters...>(given, std::index_sequence_for<Parameters...>{});
    nb::gil_scoped_release release;
    parallel_for(warps, warps, [&](size_t warp) {
      shared::own_warp = int(warp), shared::n_warps = warps;
      std::apply(kernel, arguments);
    });
  });
}

}  // namespace

void bind_shared(nb::module_& module) {
  bind(module, "onset_rows", shared::onset_rows);
  bind(module, "envelope_rows", shared::envelope_rows);
  bind(module, "flag_peaks", shared::flag_peaks);
  bind(module, "list_peaks", shared::list_peaks);
  bind(module, "subtract", shared::subtract);
  bind(module, "return_periods", shared::return_periods);
  bind(module, "stacked_rows", shared::stacked_rows);
  bind(module, "radial_times", shared::radial_times);
  bind(module, "fit_trials", shared::fit_trials);
  bind(module, "time_onsets", shared::time_onsets);
  bind(module, "filter_stretches", shared::filter_stretches);
  bind(module, "weigh_points", shared::weigh_points);
  bind(module, "fit_errors", shared::fit_errors);
}

}  // namespace gpuloc
