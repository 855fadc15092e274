// The bindings of the No-U-Turn sampler.
#include "bindings.h"  // First, as Python requires.

#include <chrono>

#include "trajectory.h"

namespace {

// Releases the GIL for its lifetime. A deep tree on many points takes long, so `answer_signals`
// takes the GIL back now and then, to let Python raise `KeyboardInterrupt`.
class WithoutGil {
 public:
  WithoutGil() = default;
  WithoutGil(const WithoutGil&) = delete;
  ~WithoutGil() { PyEval_RestoreThread(state_); }

  void answer_signals() {
    if (Clock::now() - answered_ < std::chrono::milliseconds(50)) return;
    PyEval_RestoreThread(state_);
    int failed = PyErr_CheckSignals();
    state_ = PyEval_SaveThread();
    answered_ = Clock::now();
    if (failed) throw PythonError();
  }

 private:
  using Clock = std::chrono::steady_clock;
  PyThreadState* state_ = PyEval_SaveThread();
  Clock::time_point answered_ = Clock::now();
};

// Overwrites the position and its gradient with the next draw's. Returns its log density, the mean
// acceptance probability, the number of leapfrog steps, and whether the trajectory diverged.
PyObject* sampler_transition(Arguments& a) {
  auto& density = *static_cast<LogDensity*>(const_cast<void*>(a.capsule(kLogDensity)));
  Size size = density.size();
  a.bind('p', size);
  double *position = a.output("position", "p"), *gradient = a.output("gradient", "p");
  double log_density = a.number();
  const double *momentum = a.input("momentum", "p"), *root = a.input("root", "pp");
  double step = a.number();
  Size max_depth = a.integer(), seed = a.integer();
  a.require(max_depth >= 1, "`max_depth` must be at least 1");
  a.finish();

  ChainPoint point{{position, position + size}, {gradient, gradient + size}, log_density};
  std::optional<Trajectory> trajectory;
  {
    WithoutGil unlocked;
    trajectory.emplace(density, root, std::uint64_t(seed), [&] { unlocked.answer_signals(); });
    point = trajectory->draw(point, Doubles(momentum, momentum + size), step, max_depth);
  }
  std::copy(point.position.begin(), point.position.end(), position);
  std::copy(point.gradient.begin(), point.gradient.end(), gradient);
  return Py_BuildValue("ddnO", point.log_density, trajectory->acceptance / trajectory->steps,
                       Py_ssize_t(trajectory->steps), trajectory->diverged ? Py_True : Py_False);
}

}  // namespace

PyMethodDef sampler_methods[] = {
    METHOD(sampler_transition),
    {},
};
