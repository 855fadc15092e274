// The bindings of the kernel matrices and of the evidence.
#include "bindings.h"  // First, as Python requires.

#include "evidence.h"
#include "gram.h"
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
  auto loop = [&](Size first, Size last) { rows.forward(radial, K, G, first, last); };
  return run(a, [&] { for_items(loop, b, rows.q * rows.n * (2.0 + 0.1 * rows.d), threads); });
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

PyObject* gram(Arguments& a) {
  const double* z = a.input("z", "nd");
  double *K = a.output("K", "nn"), *G = a.output_or_none("G", "nn");
  Size radial = read_radial(a), threads = a.integer();
  return run(a, [&] { Gram{z, a['n'], a['d']}.forward(radial, K, G, threads); });
}

PyObject* gram_pullback(Arguments& a) {
  const double *z = a.input("z", "nd"), *G = a.input("G", "nn"), *by = a.input("by", "nn");
  double* by_z = a.output("by_z", "nd");
  Size radial = read_radial(a), threads = a.integer();
  return run(a, [&] { Gram{z, a['n'], a['d']}.pullback(radial, G, by, by_z, threads); });
}

PyObject* evidence(Arguments& a) {
  const double *K = a.input("K", "nn"), *noise = a.input("noise", "n");
  const double* residuals = a.input("residuals", "n");
  double *W = a.output("W", "nn"), *weights = a.output("weights", "n"), total = 0.0;
  Size threads = a.integer();
  bool definite = false;
  auto work = [&] {
    definite = Evidence(W, residuals, a['n'], K, noise).solve(weights, total, threads);
  };
  Py_DECREF(run(a, work));
  return definite ? PyFloat_FromDouble(total) : Py_NewRef(Py_None);
}

}  // namespace

PyMethodDef likelihood_methods[] = {
    METHOD(kernel),        METHOD(kernel_pullback), METHOD(gram),
    METHOD(gram_pullback), METHOD(evidence),        {},
};
