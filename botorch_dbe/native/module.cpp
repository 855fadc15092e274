// The Python bindings of the loops. Each reads and checks its arguments, then runs without the GIL.
#include <memory>

#include "analytic.h"
#include "arguments.h"  // First, as Python requires.
#include "cells.h"
#include "evidence.h"
#include "fourier.h"
#include "hypervolume.h"
#include "kernels.h"
#include "moments.h"

namespace {

constexpr char kPacked[] = "botorch_dbe.packed";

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

KernelRows read_rows(Arguments& a) {
  const double *points = a.input("points", "bqd"), *inputs = a.input("inputs", "nd");
  const double* scale = a.input("scale", "d");
  return {points, inputs, scale, a['q'], a['d'], a['n'], 0};
}

Size read_radial(Arguments& a) {
  Size radial = a.integer();
  a.require(kRBF <= radial && radial <= kMatern52, "`radial` is unknown");
  return radial;
}

void set_width(Arguments& a, KernelRows& rows) {
  rows.width = a['w'];
  a.require(rows.width == rows.n || rows.width == rows.n + rows.q, "a row must be n or n + q long");
}

PyObject* kernel(Arguments& a) {
  KernelRows rows = read_rows(a);
  double *K = a.output("K", "bqw"), *G = a.output_or_none("G", "bqw");
  Size radial = read_radial(a), threads = a.integer(), b = a['b'];
  set_width(a, rows);
  rows.symmetric = rows.points == rows.inputs && rows.q == 1 && rows.width == b && rows.n == b;
  auto loop = [&](Size first, Size last) { rows.forward(radial, K, G, first, last); };
  return run(a, [&] {
    for_items(loop, b, rows.q * rows.n * (2.0 + 0.1 * rows.d), threads);
    if (rows.symmetric) mirror(K, b);
    if (rows.symmetric && G) mirror(G, b);
  });
}

PyObject* kernel_pullback(Arguments& a) {
  KernelRows rows = read_rows(a);
  const double *G = a.input("G", "bqw"), *by = a.input("by", "bqw");
  double* by_points = a.output("by_points", "bqd");
  Size threads = a.integer(), b = a['b'];
  set_width(a, rows);
  auto loop = [&](Size first, Size last) { rows.pullback(G, by, by_points, first, last); };
  return run(a, [&] { for_items(loop, b, rows.q * rows.n * (0.5 + 0.1 * rows.d), threads); });
}

PyObject* fourier_sums(Arguments& a) {
  const double *points = a.input("points", "bd"), *paths = a.input("paths", "b");
  const double* frequencies = a.input("frequencies", "df");
  const double *amplitudes = a.input("amplitudes", "sf"), *phases = a.input("phases", "sf");
  double *values = a.output("values", "b"), *gradients = a.output("gradients", "bd");
  Size threads = a.integer(), b = a['b'], d = a['d'];
  FourierSums sums{frequencies, amplitudes, phases, d, a['f']};
  for (Size i = 0; i < b; ++i) a.require(0 <= paths[i] && paths[i] < a['s'], "a path is unknown");
  auto loop = [&](Size first, Size last) {
    Doubles terms(sums.count);
    for (Size i = first; i < last; ++i) {
      values[i] = sums.at(points + i * d, Size(paths[i]), gradients + i * d, terms.data());
    }
  };
  return run(a, [&] { for_items(loop, b, sums.count * (1.5 + 0.2 * d), threads); });
}

PyObject* pack(Arguments& a) {
  const double* matrix = a.input("matrix", "nr");
  std::unique_ptr<BothWays> packed;
  Py_DECREF(run(a, [&] { packed = std::make_unique<BothWays>(matrix, a['n'], a['r']); }));
  PyObject* capsule = PyCapsule_New(packed.get(), kPacked, [](PyObject* self) {
    delete static_cast<BothWays*>(PyCapsule_GetPointer(self, kPacked));
  });
  if (capsule) packed.release();
  return capsule;
}

// The arguments that both directions begin with. `G` and `projected` follow them.
Posterior read_posterior(Arguments& a) {
  KernelRows rows = read_rows(a);
  auto matrix = static_cast<const BothWays*>(a.capsule(kPacked));
  double prior_variance = a.number();
  Size p = a.integer();
  a.require(matrix->plain.rows == rows.n, "the matrix must have a row for each input");
  a.require(0 <= p && p < matrix->plain.columns, "`p` must leave room for the mean");
  rows.width = rows.n + rows.q;
  a.bind('w', rows.width), a.bind('r', matrix->plain.columns);
  return {rows, matrix, prior_variance, p};
}

double work_of(const Posterior& gp) { return gp.rows.q * gp.rows.n * (2.0 + 0.025 * gp.width()); }

PyObject* moments(Arguments& a) {
  Posterior gp = read_posterior(a);
  double *G = a.output("G", "bqw"), *projected = a.output("projected", "bqr");
  double* covariance = a.output("covariance", "bqq");
  Size radial = read_radial(a), threads = a.integer();
  auto loop = [&](Size first, Size last) {
    gp.forward(radial, G, projected, covariance, first, last);
  };
  return run(a, [&] { for_items(loop, a['b'], work_of(gp), threads); });
}

PyObject* moments_pullback(Arguments& a) {
  Posterior gp = read_posterior(a);
  const double *G = a.input("G", "bqw"), *projected = a.input("projected", "bqr");
  const double* by_covariance = a.input("by_covariance", "bqq");
  double *by = a.output("by_projected", "bqr"), *by_points = a.output("by_points", "bqd");
  Size threads = a.integer();
  auto loop = [&](Size first, Size last) {
    gp.pullback(G, projected, by_covariance, by, by_points, first, last);
  };
  return run(a, [&] { for_items(loop, a['b'], work_of(gp), threads); });
}

// Returns the total, or None if the matrix is not positive definite.
PyObject* evidence(Arguments& a) {
  double* matrix = a.output("matrix", "nn");
  const double* residuals = a.input("residuals", "n");
  double *weights = a.output("weights", "n"), total = 0.0;
  bool definite = false;
  auto loop = [&](Size, Size) {
    definite = Evidence(matrix, residuals, a['n']).solve(weights, total);
  };
  Py_DECREF(run(a, [&] { for_items(loop, 1); }));
  return definite ? PyFloat_FromDouble(total) : Py_NewRef(Py_None);
}

// From the upper triangle of K⁻¹ to all of K⁻¹ - α αᵀ, for the fit.
PyObject* complete(Arguments& a) {
  double* W = a.output("W", "nn");
  const double* alpha = a.input("weights", "n");
  auto loop = [&](Size, Size n) {
    for (Size i = 0; i < n; ++i) {
      for (Size j = i; j < n; ++j) W[i * n + j] -= alpha[i] * alpha[j];
      for (Size j = 0; j < i; ++j) W[i * n + j] = W[j * n + i];
    }
  };
  return run(a, [&] { for_items(loop, a['n']); });
}

PyObject* log_ei(Arguments& a) {
  const double *mean = a.input("mean", "bq"), *variance = a.input("variance", "bqq");
  double threshold = a.number(), sign = a.number(), floor = a.number();
  double *values = a.output("values", "b"), *by_mean = a.output("by_mean", "bq");
  double* by_variance = a.output("by_variance", "bqq");
  a.require(a['q'] == 1, "q must be 1");
  return run(a, [&] {
    for (Size i = 0; i < a['b']; ++i) {
      double sigma = std::sqrt(at_least(variance[i], floor));
      LogEI found(sign * (mean[i] - threshold), sigma);
      values[i] = found.value, by_mean[i] = sign * found.by_gain;
      by_variance[i] = found.by_sigma / (2.0 * sigma) * (variance[i] >= floor);
    }
  });
}

Factors factors_of(Arguments& a) {
  a.require(a['f'] > a['q'], "a row of `factors` must hold a mean and a root");
  return {a['q'], a['f'] - 1 - a['q']};
}

PyObject* root(Arguments& a) {
  const double *given = a.input("covariance", "bqq"), *jitters = a.input("jitters", "t");
  double* factors = a.output("factors", "bqf");
  Factors shape = factors_of(a);
  auto loop = [&, q = a['q']](Size, Size b) {
    for (Size i = 0; i < b; ++i) {
      shape.root(given + i * q * q, jitters, a['t'], factors + i * q * shape.width());
    }
  };
  return run(a, [&] { for_items(loop, a['b']); });
}

PyObject* root_pullback(Arguments& a) {
  const double* factors = a.input("factors", "bqf");
  double *by = a.output("by_factors", "bqf"), *by_covariance = a.output("by_covariance", "bqq");
  Factors shape = factors_of(a);
  auto loop = [&, q = a['q'], size = a['q'] * a['f']](Size, Size b) {
    for (Size i = 0; i < b; ++i) {
      shape.pullback(factors + i * size, by + i * size, by_covariance + i * q * q);
    }
  };
  return run(a, [&] { for_items(loop, a['b']); });
}

PyObject* step(Arguments& a) {
  const double *c = a.input("constraint", "bqs"), scale = a.number();
  double *weight = a.output("weight", "bqs"), *slope = a.output("slope", "bqs");
  auto loop = [&](Size, Size n) { fat_step(c, scale, weight, slope, n); };
  return run(a, [&] { for_items(loop, a['b'] * a['q'] * a['s']); });
}

// What both utilities end with: their temperatures, and the arrays for their results.
template <class Utility>
PyObject* run_utility(Arguments& a, Utility& utility, const char* axes_of_y, double work) {
  utility.weight = a.input_or_none("weight", "bqs");
  utility.tau_relu = a.number(), utility.tau_max = a.number();
  utility.values = a.output("values", "b");
  utility.by_y = a.output_or_none("by_y", axes_of_y);
  utility.by_log_weight = a.output_or_none("by_log_weight", "bqs");
  utility.q = a['q'], utility.S = a['s'];
  a.require(!utility.by_y || !utility.weight || utility.by_log_weight, "`by_log_weight` is None");
  Size threads = a.integer();
  return run(a, [&] { for_items(utility, a['b'], work * a['q'] * a['s'], threads); });
}

PyObject* improvement(Arguments& a) {
  Improvement utility{};
  utility.y = a.input("y", "bqs"), utility.best = a.input("best", "s");
  return run_utility(a, utility, "bqs", a['q'] == 1 ? 1.0 : 4.0);
}

// `root`, the samples, `improvement` and their pullbacks in one pass, while they are in the cache.
PyObject* sampled_improvement(Arguments& a) {
  const double *given = a.input("covariance", "bqq"), *jitters = a.input("jitters", "t");
  auto base = static_cast<const BothWays*>(a.capsule(kPacked));
  a.bind('f', base->plain.rows), a.bind('s', base->plain.columns);
  double* factors = a.output("factors", "bqf");
  const double *best = a.input("best", "s"), tau_relu = a.number(), tau_max = a.number();
  double *values = a.output("values", "b"), *by = a.output_or_none("by_factors", "bqf");
  double* by_covariance = a.output("by_covariance", "bqq");
  Size threads = a.integer(), q = a['q'], f = a['f'], S = a['s'];
  Factors shape = factors_of(a);
  auto loop = [&](Size first, Size last) {
    Size group = (q + 4) / q;  // Items at a time, for five rows or more in each product.
    Doubles y(group * q * S), by_y(by ? y.size() : 0);
    Improvement some{y.data(), best, nullptr, tau_relu, tau_max, values, nullptr, nullptr, q, S};
    Doubles scratch(some.scratch_size());
    some.by_y = by ? by_y.data() : nullptr;
    for (Size start = first; start < last; start += group) {
      Size count = std::min(group, last - start);
      some.values = values + start;
      for (Size i = start; i < start + count; ++i) {
        shape.root(given + i * q * q, jitters, a['t'], factors + i * q * f);
      }
      base->plain.multiply(factors + start * q * f, f, count * q, y.data(), S);
      for (Size i = 0; i < count; ++i) some.evaluate(i, scratch.data());
      if (!by) continue;
      base->transposed.multiply(by_y.data(), S, count * q, by + start * q * f, f);
      for (Size i = start; i < start + count; ++i) {
        shape.pullback(factors + i * q * f, by + i * q * f, by_covariance + i * q * q);
      }
    }
  };
  return run(a, [&] { for_items(loop, a['b'], (q == 1 ? 2.0 : 5.0) * q * S, threads); });
}

PyObject* hypervolume(Arguments& a) {
  Hypervolume utility{};
  utility.y = a.input("y", "bmqs");
  utility.lower = a.input("lower", "mcs"), utility.sides = a.input("sides", "mcs");
  utility.m = a['m'], utility.C = a['c'];
  return run_utility(a, utility, "bmqs", 2.0 * a['m'] * a['c'] * a['q']);
}

PyObject* bounds(Arguments& a) {
  const double *points = a.input("points", "nm"), *first = a.input("first", "km");
  a.require(a['k'] == a['m'] + 1, "`first` must have m + 1 rows");
  Doubles found(first, first + a['k'] * a['m']);
  Py_DECREF(run(a, [&] { found = upper_bounds(points, a['n'], a['m'], found); }));
  const char* bytes = reinterpret_cast<const char*>(found.data());
  return PyByteArray_FromStringAndSize(bytes, Size(found.size() * sizeof(double)));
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

#define METHOD(name)                                                                  \
  {#name, reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(checked<name>)), \
   METH_FASTCALL, nullptr}

PyMethodDef methods[] = {
    METHOD(kernel),
    METHOD(kernel_pullback),
    METHOD(fourier_sums),
    METHOD(pack),
    METHOD(moments),
    METHOD(moments_pullback),
    METHOD(evidence),
    METHOD(complete),
    METHOD(log_ei),
    METHOD(root),
    METHOD(root_pullback),
    METHOD(step),
    METHOD(improvement),
    METHOD(sampled_improvement),
    METHOD(hypervolume),
    METHOD(bounds),
    {},
};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_loops", nullptr, -1, methods, nullptr, nullptr, nullptr, nullptr,
};

}  // namespace

PyMODINIT_FUNC PyInit__loops() {
  const char* wanted = std::getenv("BOTORCH_DBE_LOOPS");
  use_avx2 = has_avx2() && !(wanted && !std::strcmp(wanted, "baseline"));
  PyObject* module = PyModule_Create(&definition);
  if (module &&
      PyModule_AddStringConstant(module, "INSTRUCTIONS", use_avx2 ? "avx2" : "baseline")) {
    Py_CLEAR(module);
  }
  return module;
}
