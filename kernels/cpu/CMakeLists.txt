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

set(GPULOC_KERNELS native CACHE STRING
  "native: the best instruction set of this processor alone; all: each of its architecture's")
if(NOT GPULOC_KERNELS MATCHES "^(native|all)$")
  message(FATAL_ERROR "GPULOC_KERNELS is '${GPULOC_KERNELS}'. Use native or all.")
endif()

find_package(Threads REQUIRED)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir
  OUTPUT_VARIABLE nanobind_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE)
find_package(nanobind CONFIG REQUIRED)

file(GLOB bindings CONFIGURE_DEPENDS bind_*.cpp)

# One module an instruction set, all from the same source. Were they linked together, the linker
# could hand the portable code an AVX-512 copy of an inline function.
function(add_kernels name)
  nanobind_add_module(_${name} NOMINSIZE module.cpp ${bindings})
  # nanobind keeps one registry of types for all modules, so each has a namespace of its own.
  target_compile_definitions(_${name} PRIVATE GPULOC_MODULE=_${name} gpuloc=gpuloc_${name})
  # A fused multiply-add rounds once, and so would not give NumPy's bits.
  target_compile_options(_${name} PRIVATE
    -ffp-contract=off -fno-math-errno -fno-trapping-math -Wall -Wextra)
  foreach(extension IN LISTS ${name}_needs)
    target_compile_options(_${name} PRIVATE -m${extension} -mtune=skylake)
  endforeach()
  # GCC's -O3 doubles the time to build; these are the parts of it that the kernels need.
  target_compile_options(_${name} PRIVATE
    "$<$<CXX_COMPILER_ID:GNU>:-O2;-fpeel-loops;-ftree-vectorize;-fvect-cost-model=dynamic>")
  target_link_libraries(_${name} PRIVATE Threads::Threads)
  install(TARGETS _${name} LIBRARY DESTINATION gpuloc/backends/cpu)
endfunction()

# Tell whether this processor, and its operating system, can run an instruction set.
function(check_processor name result)
  list(TRANSFORM ${name}_needs REPLACE "(.+)" "__builtin_cpu_supports(\"\\1\") && "
    OUTPUT_VARIABLE tests)
  string(JOIN "" tests ${tests})
  set(probe "${CMAKE_BINARY_DIR}/has_${name}.cpp")
  file(WRITE "${probe}" "int main() { return !(${tests}true); }\n")
  try_run(lacks_${name} compiled_${name} "${CMAKE_BINARY_DIR}" "${probe}")
  string(COMPARE EQUAL "${lacks_${name}}" 0 is_runnable)
  set(${result} ${is_runnable} PARENT_SCOPE)
endfunction()

# The coherent stack alone need not give NumPy's bits, and is twice as fast for it.
set_source_files_properties(bind_beams.cpp PROPERTIES COMPILE_OPTIONS -ffp-contract=fast)

# The instruction sets, best first, each with its extensions. backends/cpu/builds.py has the same.
set(names portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm")
  list(PREPEND names avx512 avx2)
  set(avx512_needs avx512f avx512bw avx512dq avx512vl)
  set(avx2_needs avx2 fma)
endif()

foreach(name IN LISTS names)
  if(GPULOC_KERNELS STREQUAL "all" OR CMAKE_CROSSCOMPILING)
    add_kernels(${name})
  else()
    check_processor(${name} is_runnable)
    if(is_runnable)
      add_kernels(${name})
      break()
    endif()
  endif()
endforeach()

install(DIRECTORY ../cuda/ DESTINATION gpuloc/backends/cuda/kernels FILES_MATCHING REGEX "\\.cuh?$")
