// The bindings of the compiled log density.
#include "bindings.h"  // First, as Python requires.

#include <memory>

#include "log_density.h"
#include "program.h"

namespace {

// One density of a program's batch. They share its memory, and so one thread at a time.
struct Member : LogDensity {
  std::shared_ptr<Program> program;
  Size index;

  Member(std::shared_ptr<Program> owner, Size i) : program(std::move(owner)), index(i) {}
  Size size() const override { return program->size(); }
  double operator()(const double* x, double* gradient) override {
    return program->evaluate(index, x, gradient);
  }
};

LogDensity* held(const void* pointer) {
  return static_cast<LogDensity*>(const_cast<void*>(pointer));
}

PyObject* in_capsule(std::unique_ptr<LogDensity> owned) {
  PyObject* capsule = PyCapsule_New(owned.get(), kLogDensity, [](PyObject* self) {
    delete held(PyCapsule_GetPointer(self, kLogDensity));
  });
  if (capsule) owned.release();
  return capsule;
}

// (steps, data, size, threads) -> a list with a `LogDensity` for each row of `data`.
PyObject* density(Arguments& a) {
  a.bind('f', Program::kFields);
  const double *steps = a.input("steps", "sf"), *data = a.input("data", "bm");
  Size size = a.integer(), threads = a.integer();
  a.finish();
  auto program = std::make_shared<Program>(steps, a['s'], data, a['b'], a['m'], size, threads);
  std::unique_ptr<PyObject, void (*)(PyObject*)> list(PyList_New(a['b']), Py_DecRef);
  for (Size i = 0; list && i < a['b']; ++i) {
    PyObject* capsule = in_capsule(std::make_unique<Member>(program, i));
    if (!capsule || PyList_SetItem(list.get(), i, capsule)) throw PythonError();
  }
  return list.release();
}

// (density, x, gradient) -> the value at x. It fills `gradient`, unless that is None.
PyObject* density_at(Arguments& a) {
  LogDensity& target = *held(a.capsule(kLogDensity));
  a.bind('p', target.size());
  const double* x = a.input("x", "p");
  double *gradient = a.output_or_none("gradient", "p"), value = 0.0;
  Py_DecRef(run(a, [&] { value = target(x, gradient); }));
  return PyFloat_FromDouble(value);
}

// (density) -> the largest jitter so far, in its whole batch.
PyObject* density_jitter(Arguments& a) {
  auto* member = dynamic_cast<Member*>(held(a.capsule(kLogDensity)));
  a.finish();
  return PyFloat_FromDouble(member ? member->program->largest_jitter : 0.0);
}

}  // namespace

PyMethodDef density_methods[] = {
    METHOD(density),
    METHOD(density_at),
    METHOD(density_jitter),
    {},
};
