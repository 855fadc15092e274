// The bindings of the compiled log density.
#include "bindings.h"  // First, as Python requires.

#include <memory>

#include "program.h"

namespace {

LogDensity* held(const void* pointer) {
  return static_cast<LogDensity*>(const_cast<void*>(pointer));
}

// (steps, data, size) -> a capsule with the `LogDensity` that they describe.
PyObject* density(Arguments& a) {
  a.bind('f', Program::kFields);
  const double *steps = a.input("steps", "sf"), *data = a.input("data", "m");
  Size size = a.integer();
  a.finish();
  std::unique_ptr<LogDensity> program =
      std::make_unique<Program>(steps, a['s'], data, a['m'], size);
  PyObject* capsule = PyCapsule_New(program.get(), kLogDensity, [](PyObject* self) {
    delete held(PyCapsule_GetPointer(self, kLogDensity));
  });
  if (capsule) program.release();
  return capsule;
}

// (density, x, gradient) -> the value at x. It fills `gradient`.
PyObject* density_at(Arguments& a) {
  LogDensity& target = *held(a.capsule(kLogDensity));
  a.bind('p', target.size());
  const double* x = a.input("x", "p");
  double *gradient = a.output("gradient", "p"), value = 0.0;
  Py_DecRef(run(a, [&] { value = target(x, gradient); }));
  return PyFloat_FromDouble(value);
}

// (density) -> the largest jitter so far.
PyObject* density_jitter(Arguments& a) {
  auto* program = dynamic_cast<Program*>(held(a.capsule(kLogDensity)));
  a.finish();
  return PyFloat_FromDouble(program ? program->largest_jitter : 0.0);
}

}  // namespace

PyMethodDef density_methods[] = {
    METHOD(density),
    METHOD(density_at),
    METHOD(density_jitter),
    {},
};
