// The Python binding of the gathered stack.
#include "binding.hpp"
#include "stack.hpp"

namespace gpuloc {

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

}  // namespace gpuloc
