// The Python module, and its binding of the stacks and the misfit.
#include "binding.hpp"
#include "frames.hpp"
#include "misfit.hpp"
#include "stack.hpp"

using namespace gpuloc;

namespace {

void bind_migration(nb::module_& module) {
  nb::enum_<Condition>(module, "Condition")
      .value("sum", Condition::sum)
      .value("product", Condition::product)
      .value("semblance", Condition::semblance);
  auto create = [](Migration* self, const AnyInput& delays,
                   const std::optional<Input<float>>& weights, Shape shape, Condition condition,
                   std::vector<size_t> group_ends) {
    new (self)
        Migration{matrix<int32_t>(delays), {}, delays.shape(0), delays.shape(1), shape, condition,
                  std::move(group_ends)};
    if (delays.dtype() == nb::dtype<uint16_t>()) self->delays = matrix<uint16_t>(delays);
    if (weights) self->weights = matrix<float>(*weights);
  };
  nb::class_<Migration>(module, "Migration")
      .def("__init__", create, nb::arg(), nb::arg().none(), nb::arg(), nb::arg(), nb::arg());
}

void bind_stack(nb::module_& module) {
  auto maximum = [](Stack& self, const Input<float>& features, const Input<float>& floor,
                    bool prune, const Output<float>& value, const Output<int32_t>& node) {
    self.maximum(matrix<float>(features), floor.data(), floor.size(), prune, value.data(),
                 node.data());
  };
  auto image = [](Stack& self, const Input<float>& features, size_t start, size_t stop,
                  const Output<float>& largest) {
    self.image(matrix<float>(features), {start, stop}, largest.data());
  };
  nb::class_<Stack>(module, "Stack")
      .def(nb::init<const Migration&, int>(), WithoutGil())
      .def("maximum", maximum, WithoutGil())
      .def("image", image, WithoutGil());
}

void bind_frames(nb::module_& module) {
  auto push = [](Frames& self, const Input<float>& samples, const Output<float>& value,
                 const Output<int32_t>& node) {
    self.push(matrix<float>(samples), value.data(), node.data());
  };
  auto unfinished = [](Frames& self, const Output<float>& value, const Output<int32_t>& node) {
    self.unfinished(value.data(), node.data());
  };
  nb::class_<Frames>(module, "Frames")
      .def(nb::init<const Migration&, size_t, int>(), WithoutGil())
      .def("push", push, WithoutGil())
      .def("unfinished", unfinished, WithoutGil());
}

void bind_misfit(nb::module_& module) {
  nb::enum_<Norm>(module, "Norm").value("l1", Norm::l1).value("l2", Norm::l2);
  auto create = [](Misfit* self, const Input<float>& times, Shape shape, int threads) {
    new (self) Misfit(matrix<float>(times), shape, threads);
  };
  auto minimum = [](Misfit& self, const Input<float>& arrivals, const Input<float>& weights,
                    Norm norm, bool prune, const Output<float>& misfit,
                    const Output<int32_t>& node) {
    self.minimum(matrix<float>(arrivals), matrix<float>(weights), norm, prune, misfit.data(),
                 node.data());
  };
  auto volume = [](Misfit& self, const Input<float>& arrivals, const Input<float>& weights,
                   Norm norm, const Output<float>& misfit) {
    self.volume(arrivals.data(), weights.data(), norm, misfit.data());
  };
  nb::class_<Misfit>(module, "Misfit")
      .def("__init__", create)
      .def("minimum", minimum, WithoutGil())
      .def("volume", volume, WithoutGil());
}

// The builds that this processor and its operating system can run, best first.
std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) {
    names.push_back("avx512");
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) names.push_back("avx2");
#endif
  names.push_back("portable");
  return names;
}

}  // namespace

// The extra step expands the module's name, which the build defines.
#define GPULOC_DEFINE_MODULE(name) NB_MODULE(name, module)

GPULOC_DEFINE_MODULE(GPULOC_MODULE) {
  nb::set_leak_warnings(false);  // a daemon thread may still hold a stack at exit
  module.def("instruction_sets", instruction_sets);
  bind_beams(module);
  bind_shared(module);
  bind_signal(module);
  bind_times(module);
  bind_migration(module);
  bind_stack(module);
  bind_frames(module);
  bind_misfit(module);
}
