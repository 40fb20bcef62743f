// The Python module. Its parts are the files bind_*.cpp, which are compiled apart.
#include <nanobind/nanobind.h>

namespace gpuloc {
void bind_beams(nanobind::module_& module);
void bind_shared(nanobind::module_& module);
void bind_signal(nanobind::module_& module);
void bind_times(nanobind::module_& module);
void bind_migration(nanobind::module_& module);
void bind_stack(nanobind::module_& module);
void bind_frames(nanobind::module_& module);
void bind_misfit(nanobind::module_& module);
}  // namespace gpuloc

// The extra step expands the module's name, which the build defines.
#define GPULOC_DEFINE_MODULE(name) NB_MODULE(name, module)

GPULOC_DEFINE_MODULE(GPULOC_MODULE) {
  nanobind::set_leak_warnings(false);  // a daemon thread may still hold a stack at exit
  gpuloc::bind_beams(module);
  gpuloc::bind_shared(module);
  gpuloc::bind_signal(module);
  gpuloc::bind_times(module);
  gpuloc::bind_migration(module);
  gpuloc::bind_stack(module);
  gpuloc::bind_frames(module);
  gpuloc::bind_misfit(module);
}
