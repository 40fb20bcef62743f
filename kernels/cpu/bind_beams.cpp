// The binding of the coherent stack: the one part that is compiled with fused multiply-adds.
#include "beams.hpp"
#include "binding.hpp"

namespace gpuloc {

void bind_beams(nb::module_& module) {
  using namespace nb::literals;
  auto create = [](Beams* self, const Input<float>& traces, const Input<uint16_t>& delays,
                   const Input<float>& patterns, const Input<int32_t>& cell_starts,
                   size_t n_origins) {
    new (self) Beams{matrix<float>(traces), matrix<uint16_t>(delays), patterns.data(),
                     cell_starts.data(),    n_origins,                patterns.shape(0),
                     patterns.shape(2)};
  };
  auto energies = [](const Beams& self, int threads, const Output<float>& energies) {
    self.energies(threads, energies.data());
  };
  auto maxima = [](const Beams& self, int threads, const Output<float>& best,
                   const Output<int32_t>& node) { self.maxima(threads, best.data(), node.data()); };
  module.attr("BEAM_TILE") = BeamTile<5>::kOrigins;
  nb::class_<Beams>(module, "Beams")
      .def("__init__", create, "traces"_a, "delays"_a, "patterns"_a, "cell_starts"_a, "n_origins"_a)
      .def("energies", energies, WithoutGil())
      .def("maxima", maxima, WithoutGil());
}

}  // namespace gpuloc
