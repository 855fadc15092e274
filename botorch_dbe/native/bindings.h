// What the Python bindings share. Each reads and checks its arguments, then runs without the GIL.
#pragma once
#include "arguments.h"

inline constexpr char kPacked[] = "botorch_dbe.packed";  // The capsule of a `BothWays`.

template <class Work>
PyObject* run(const Arguments& a, const Work& work) {
  a.finish();
  struct Unlocked {
    PyThreadState* state = PyEval_SaveThread();
    ~Unlocked() { PyEval_RestoreThread(state); }
  };
  {
    Unlocked unlocked;
    work();
  }
  return Py_NewRef(Py_None);
}

template <PyObject* (*function)(Arguments&)>
PyObject* checked(PyObject*, PyObject* const* items, Size count) {
  try {
    Arguments arguments(items, count);
    return function(arguments);
  } catch (const PythonError&) {
  } catch (const std::invalid_argument& error) {
    PyErr_SetString(PyExc_ValueError, error.what());
  } catch (const std::exception&) {
    PyErr_NoMemory();
  }
  return nullptr;
}

#define METHOD(name)                                                                       \
  {                                                                                        \
#name, reinterpret_cast < PyCFunction>(reinterpret_cast <void (*)()>(checked <name>)), \
        METH_FASTCALL, nullptr                                                             \
  }

extern PyMethodDef acquisition_methods[], posterior_methods[], likelihood_methods[];
extern PyMethodDef density_methods[], sampler_methods[];
