// The extension module, which gathers the bindings of the other .cpp files.
#include "bindings.h"

namespace {

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_loops", nullptr, -1, nullptr, nullptr, nullptr, nullptr, nullptr,
};

}  // namespace

PyMODINIT_FUNC PyInit__loops() {
  const char* wanted = std::getenv("BOTORCH_DBE_LOOPS");
  use_avx2 = has_avx2() && !(wanted && !std::strcmp(wanted, "baseline"));
  PyObject* module = PyModule_Create(&definition);
  if (!module) return nullptr;
  int failed = PyModule_AddStringConstant(module, "INSTRUCTIONS", use_avx2 ? "avx2" : "baseline");
  for (PyMethodDef* methods : {acquisition_methods, posterior_methods, likelihood_methods,
                               density_methods, sampler_methods}) {
    failed = failed || PyModule_AddFunctions(module, methods);
  }
  if (failed) Py_CLEAR(module);
  return module;
}
