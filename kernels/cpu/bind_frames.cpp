// The Python binding of the ring of frames.
#include "binding.hpp"
#include "frames.hpp"

namespace gpuloc {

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

}  // namespace gpuloc
