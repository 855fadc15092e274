// The operations of a `Program` and their pullbacks, each of which adds to its operands' gradients.
// `gp/density/operations.py` has the same as array code, with the formulas.
#pragma once
#include "evidence.h"
#include "gram.h"

BEGIN_INLINED

enum Operation {
  kVariable,
  kConstant,
  kAdd,
  kMultiply,
  kReciprocal,
  kExp,
  kLog,
  kSoftplus,
  kSigmoid,
  kTotal,
  kGather,
  kInner,
  kStationary,
  kEvidence,
};

// A step's result, row by row, and the gradient by it. A constant has no gradient.
struct Matrix {
  Size rows = 0, columns = 0;
  double *value = nullptr, *by = nullptr;

  Size size() const { return rows * columns; }
};

// to += factor x
inline void add_scaled(double* to, double factor, const double* x, Size n) {
  SIMD()
  for (Size i = 0; i < n; ++i) to[i] += factor * x[i];
}

// Calls `run(first, count, x_first, x_moves, y_first, y_moves)` for runs of the entries of `out`.
// Along a run each operand either moves with it or, if it is broadcast, stays at one entry.
template <class Run>
void for_runs(const Matrix& out, const Matrix& x, const Matrix& y, const Run& run) {
  auto is_flat = [&](const Matrix& one) { return one.size() == 1 || one.size() == out.size(); };
  if (is_flat(x) && is_flat(y)) return run(0, out.size(), 0, x.size() > 1, 0, y.size() > 1);
  for (Size i = 0; i < out.rows; ++i) {
    run(i * out.columns, out.columns, x.rows > 1 ? i * x.columns : 0, x.columns > 1,
        y.rows > 1 ? i * y.columns : 0, y.columns > 1);
  }
}

// For a commutative `formula`.
template <class Formula>
void combine(const Matrix& out, const Matrix& x, const Matrix& y, const Formula& formula) {
  for_runs(out, x, y, [&](Size first, Size n, Size i, bool x_moves, Size j, bool y_moves) {
    double* to = out.value + first;
    const double *a = x.value + i, *b = y.value + j;
    if (!x_moves) std::swap(a, b);
    if (x_moves && y_moves) {
      SIMD()
      for (Size k = 0; k < n; ++k) to[k] = formula(a[k], b[k]);
    } else {
      double fixed = *b;
      SIMD()
      for (Size k = 0; k < n; ++k) to[k] = formula(a[k], fixed);
    }
  });
}

// by_x += by y, summed over the entries that x was broadcast to.
inline void pull_product(const Matrix& out, const Matrix& x, const Matrix& y) {
  if (!x.by) return;
  for_runs(out, x, y, [&](Size first, Size n, Size i, bool x_moves, Size j, bool y_moves) {
    const double *by = out.by + first, *other = y.value + j;
    double* to = x.by + i;
    if (!x_moves) {
      *to += y_moves ? dot(by, other, n) : sum(by, n) * *other;
    } else if (!y_moves) {
      add_scaled(to, *other, by, n);
    } else {
      SIMD()
      for (Size k = 0; k < n; ++k) to[k] += by[k] * other[k];
    }
  });
}

template <class Formula>
void map(const Matrix& out, const Matrix& x, const Formula& formula) {
  Size n = out.size();
  SIMD()
  for (Size i = 0; i < n; ++i) out.value[i] = formula(x.value[i]);
}

// `slope` takes an operand's entry and the result's.
template <class Slope>
void pull_map(const Matrix& out, const Matrix& x, const Slope& slope) {
  Size n = out.size();
  SIMD()
  for (Size i = 0; i < n; ++i) x.by[i] += out.by[i] * slope(x.value[i], out.value[i]);
}

inline double softplus(double x) { return at_least(x, 0.0) + std::log1p(std::exp(-std::abs(x))); }
inline double logistic(double x) { return 1.0 / (1.0 + exponential(-x)); }

inline void transpose(const double* from, Size rows, Size columns, double* to) {
  for (Size i = 0; i < rows; ++i) {
    for (Size j = 0; j < columns; ++j) to[j * rows + i] = from[i * columns + j];
  }
}

// out = x yᵀ. The loops run along the rows of yᵀ, which `scratch` keeps for the pullback.
inline void inner(const Matrix& out, const Matrix& x, const Matrix& y, double* scratch) {
  Size m = y.rows, d = y.columns;
  transpose(y.value, m, d, scratch);
  std::fill_n(out.value, out.size(), 0.0);
  for (Size i = 0; i < x.rows; ++i) {
    for (Size j = 0; j < d; ++j)
      add_scaled(out.value + i * m, x.value[i * d + j], scratch + j * m, m);
  }
}

inline void pull_inner(const Matrix& out, const Matrix& x, const Matrix& y, double* scratch) {
  Size m = y.rows, d = y.columns;
  for (Size i = 0; x.by && i < x.rows; ++i) {
    for (Size j = 0; j < d; ++j) x.by[i * d + j] += dot(out.by + i * m, scratch + j * m, m);
  }
  if (!y.by) return;
  std::fill_n(scratch, y.size(), 0.0);
  for (Size i = 0; i < x.rows; ++i) {
    for (Size j = 0; j < d; ++j) add_scaled(scratch + j * m, x.value[i * d + j], out.by + i * m, m);
  }
  for (Size i = 0; i < m; ++i) {
    for (Size j = 0; j < d; ++j) y.by[i * d + j] += scratch[j * m + i];
  }
}

// `scratch` has room for the n x n slopes and the n x d gradient by z.
struct StationaryGram {
  const Matrix &out, &z;
  Size radial;
  double* scratch;

  static Size room(const Matrix& z) { return z.rows * z.rows + z.size(); }

  void forward(Size threads) const {
    Gram{z.value, z.rows, z.columns}.forward(radial, out.value, radial == kRBF ? nullptr : scratch,
                                             threads);
  }

  void pullback(Size threads) const {
    const double* slopes = radial == kRBF ? out.value : scratch;
    double* by_z = scratch + out.size();
    Gram{z.value, z.rows, z.columns}.pullback(radial, slopes, out.by, by_z, threads);
    add_scaled(z.by, 1.0, by_z, z.size());
  }
};

// `scratch` has room for W, α and the noise, and for K⁻¹ and two more vectors if one is left out at
// a time.
struct GaussianDensity {
  const Matrix &out, &K, &noise, &residuals;
  bool leaves_one_out;
  double* scratch;

  static Size room(const Matrix& K, bool twice) {
    return (K.size() + 2 * K.rows) * (twice ? 2 : 1);
  }
  double* W() const { return scratch; }
  double* weights() const { return scratch + K.size(); }

  // Returns the jitter that it took; inf if none was enough for a matrix without NaN.
  double forward(const double* jitters, Size count, bool for_pullback, Size threads) const {
    Size n = K.rows;
    double *added = weights() + n, *alpha = for_pullback || leaves_one_out ? weights() : nullptr;
    double total;
    for (Size attempt = 0; attempt < count; ++attempt) {
      double jitter = jitters[attempt];
      for (Size i = 0; i < n; ++i) added[i] = noise.value[noise.size() > 1 ? i : 0] + jitter;
      if (!Evidence(W(), residuals.value, n, K.value, added).solve(alpha, total, threads)) continue;
      if (leaves_one_out) total = leave_one_out();
      *out.value = std::isnan(total) ? -kInfinity : -0.5 * total;
      return jitter;
    }
    *out.value = -kInfinity;
    std::fill_n(scratch, n * n + n, kNaN);
    return std::any_of(K.value, K.value + n * n, [](double x) { return x != x; }) ? 0.0 : kInfinity;
  }

  void pullback() const {
    Size n = K.rows;
    double half = -0.5 * *out.by;
    if (K.by) add_scaled(K.by, half, W(), n * n);
    for (Size i = 0; noise.by && i < n; ++i)
      noise.by[noise.size() > 1 ? i : 0] += half * W()[i * n + i];
    if (residuals.by) add_scaled(residuals.by, -*out.by, weights(), n);
  }

  // Replaces α and W as `_leave_one_out` does, and returns its total. A is K⁻¹.
  double leave_one_out() const {
    Size n = K.rows;
    double *alpha = weights(), *errors = alpha + n, *solved = errors + n, *factors = solved + n;
    double *A = factors + n, total = 0.0;
    std::copy_n(W(), n * n, A);
    for (Size i = 0; i < n; ++i) {
      add_scaled(A + i * n, alpha[i], alpha, n);
      double own = A[i * n + i];
      errors[i] = alpha[i] / own;
      factors[i] = 1.0 / own + errors[i] * errors[i];
      total += alpha[i] * errors[i] - std::log(own);
    }
    for (Size i = 0; i < n; ++i) solved[i] = dot(A + i * n, errors, n);
    for (Size i = 0; i < n; ++i) {
      double* row = W() + i * n;
      for (Size j = 0; j <= i; ++j) row[j] = -solved[i] * alpha[j] - alpha[i] * solved[j];
      for (Size k = 0; k < n; ++k) add_scaled(row, A[i * n + k] * factors[k], A + k * n, i + 1);
    }
    mirror(W(), n);
    std::copy_n(solved, n, alpha);
    return total;
  }
};

END_INLINED
