// The bindings of the posterior's moments and of its sample paths.
#include "bindings.h"  // First, as Python requires.

#include <memory>

#include "fourier.h"
#include "kernel_arguments.h"
#include "moments.h"

namespace {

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
  // The q-batches whose kernel rows stay in the CPU's cache, while each panel passes over them.
  Size block = std::max<Size>(60000 / (gp.rows.q * gp.rows.width), 1);
  auto loop = [&](Size first, Size last) {
    for (Size start = first; start < last; start += block) {
      gp.forward(radial, G, projected, covariance, start, std::min(start + block, last));
    }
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

}  // namespace

PyMethodDef posterior_methods[] = {
    METHOD(fourier_sums), METHOD(pack), METHOD(moments), METHOD(moments_pullback), {},
};
