// The bindings of the acquisition functions.
#include "bindings.h"  // First, as Python requires.

#include "analytic.h"
#include "cells.h"
#include "hypervolume.h"
#include "moments.h"
#include "tasks.h"

namespace {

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
  return run(a, [&] { for_items_in_tasks(utility, a['b'], work * a['q'] * a['s'], threads); });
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

}  // namespace

PyMethodDef acquisition_methods[] = {
    METHOD(log_ei),      METHOD(root),        METHOD(root_pullback),
    METHOD(step),        METHOD(improvement), METHOD(sampled_improvement),
    METHOD(hypervolume), METHOD(bounds),      {},
};
