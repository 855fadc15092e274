// The bindings of the kernel matrices and of the evidence.
#include "bindings.h"  // First, as Python requires.

#include "evidence.h"
#include "kernel_arguments.h"

namespace {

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

}  // namespace

PyMethodDef likelihood_methods[] = {
    METHOD(kernel), METHOD(kernel_pullback), METHOD(evidence), METHOD(complete), {},
};
