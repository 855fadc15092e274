// A call's arguments, checked, so that no loop can read or write outside its arrays.
#pragma once
#include <Python.h>

#include <cstdint>
#include <cstring>
#include <stdexcept>
#include <string>

#include "vectors.h"

struct PythonError {};  // The exception is already set.

class Arguments {
 public:
  Arguments(PyObject* const* items, Size count) : items_(items), count_(count) {}
  Arguments(const Arguments&) = delete;
  ~Arguments() {
    for (int i = 0; i < held_; ++i) PyBuffer_Release(&views_[i]);
  }

  // `axes` has a letter for each axis. A letter takes its size from the first array that has it.
  const double* input(const char* name, const char* axes) { return array(name, axes, 0); }
  double* output(const char* name, const char* axes) { return array(name, axes, PyBUF_WRITABLE); }
  const double* input_or_none(const char* name, const char* axes) {
    return skip_none() ? nullptr : input(name, axes);
  }
  double* output_or_none(const char* name, const char* axes) {
    return skip_none() ? nullptr : output(name, axes);
  }

  double number() {
    double value = PyFloat_AsDouble(next());
    if (value == -1.0 && PyErr_Occurred()) throw PythonError();
    return value;
  }

  Size integer() {
    Size value = PyLong_AsSsize_t(next());
    if (value == -1 && PyErr_Occurred()) throw PythonError();
    return value;
  }

  const void* capsule(const char* name) {
    const void* pointer = PyCapsule_GetPointer(next(), name);
    if (!pointer) throw PythonError();
    return pointer;
  }

  void bind(char axis, Size size) { sizes_[int(axis)] = size, known_[int(axis)] = true; }
  Size operator[](char axis) const { return sizes_[int(axis)]; }

  void require(bool holds, const char* what) const {
    if (!holds) throw std::invalid_argument(what);
  }

  void finish() const { require(used_ == count_, "too many arguments"); }

 private:
  PyObject* next() {
    require(used_ < count_, "too few arguments");
    return items_[used_++];
  }

  bool skip_none() { return used_ < count_ && items_[used_] == Py_None && ++used_; }

  double* array(const char* name, const char* axes, int flags) {
    Py_buffer& view = views_[held_];
    if (PyObject_GetBuffer(next(), &view, flags | PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)) {
      throw PythonError();
    }
    ++held_;
    bool fits = view.format && !std::strcmp(view.format, "d") &&
                view.ndim == int(std::strlen(axes)) &&
                (!view.len || reinterpret_cast<std::uintptr_t>(view.buf) % alignof(double) == 0);
    for (int i = 0; fits && i < view.ndim; ++i) {
      if (!known_[int(axes[i])]) bind(axes[i], view.shape[i]);
      fits = (*this)[axes[i]] == view.shape[i] && view.shape[i] > 0;
    }
    if (!fits) {
      throw std::invalid_argument(std::string("`") + name +
                                  "` must be a non-empty, aligned float64 array with the axes " +
                                  axes);
    }
    return static_cast<double*>(view.buf);
  }

  PyObject* const* items_;
  Size count_, used_ = 0, sizes_[128] = {};
  bool known_[128] = {};
  Py_buffer views_[12];  // No loop takes more arrays.
  int held_ = 0;
};
