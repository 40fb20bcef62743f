cmake_minimum_required(VERSION 3.18...3.31)
project(gpuloc_kernels LANGUAGES CXX)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The kernels use vector extensions: build them with GCC or Clang.")
endif()
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)

find_package(Threads REQUIRED)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir
  OUTPUT_VARIABLE nanobind_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE)
find_package(nanobind CONFIG REQUIRED)

# One module an instruction set, all from the same source. Were they linked together, the linker
# could hand the portable code an AVX-512 copy of an inline function.
function(add_kernels name)
  nanobind_add_module(_${name} NOMINSIZE
    module.cpp bind_beams.cpp bind_shared.cpp bind_signal.cpp bind_times.cpp)
  # nanobind keeps one registry of types for all modules, so each has a namespace of its own.
  target_compile_definitions(_${name} PRIVATE GPULOC_MODULE=_${name} gpuloc=gpuloc_${name})
  # A fused multiply-add rounds once, and so would not give NumPy's bits.
  target_compile_options(_${name} PRIVATE
    -ffp-contract=off -fno-math-errno -fno-trapping-math -Wall -Wextra ${ARGN})
  # GCC's -O3 doubles the time to build; these are the parts of it that the kernels need.
  target_compile_options(_${name} PRIVATE
    "$<$<CXX_COMPILER_ID:GNU>:-O2;-fpeel-loops;-ftree-vectorize;-fvect-cost-model=dynamic>")
  target_link_libraries(_${name} PRIVATE Threads::Threads)
  install(TARGETS _${name} LIBRARY DESTINATION gpuloc/backends/cpu)
endfunction()

# The coherent stack alone need not give NumPy's bits, and is twice as fast for it.
set_source_files_properties(bind_beams.cpp PROPERTIES COMPILE_OPTIONS -ffp-contract=fast)

add_kernels(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm")
  add_kernels(avx2 -mavx2 -mfma -mtune=skylake)
  add_kernels(avx512 -mavx512f -mavx512bw -mavx512dq -mavx512vl -mtune=skylake)
endif()

install(DIRECTORY ../cuda/ DESTINATION gpuloc/backends/cuda/kernels FILES_MATCHING REGEX "\\.cuh?$")
