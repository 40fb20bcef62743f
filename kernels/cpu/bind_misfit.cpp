// The Python binding of the misfit of picks.
#include "binding.hpp"
#include "misfit.hpp"

namespace gpuloc {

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

}  // namespace gpuloc
