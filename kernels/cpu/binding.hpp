// What the parts of the Python binding share. It serves gpuloc.backends.cpu alone, which checks the
// arguments, makes the arrays for the results and keeps alive those that are read later.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "migration.hpp"

namespace nb = nanobind;

namespace gpuloc {

template <class T>
using Input = nb::ndarray<const T, nb::c_contig, nb::device::cpu>;
template <class T>
using Output = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
using AnyInput = nb::ndarray<nb::ro, nb::c_contig, nb::device::cpu>;
using AnyOutput = nb::ndarray<nb::c_contig, nb::device::cpu>;
using WithoutGil = nb::call_guard<nb::gil_scoped_release>;

template <class T, class Array>
Matrix<T> matrix(const Array& array) {
  return {static_cast<const T*>(array.data()), array.shape(0), array.shape(1)};
}

}  // namespace gpuloc
