// The fit's algebra for a small kernel matrix, where LAPACK's calls cost more than its arithmetic.
// `gp/evidence.py` has the same through LAPACK.
#pragma once
#include "vectors.h"

struct Evidence {
  double* matrix;  // n x n: K on the way in, and K⁻¹ - α αᵀ on the way out
  const double* residuals;
  double* weights;  // α = K⁻¹ r
  Size n;

  static constexpr Size kBlock = 16;
  Size width() const { return (n + kBlock - 1) / kBlock * kBlock; }

  // Whether K is positive definite. If so, `total` is rᵀ α + log det K.
  bool solve(double& total) const {
    // Row by row: the upper triangle U with K = Uᵀ U, the lower one M = U⁻ᵀ, and z = M r.
    Size w = width(), last = w - kBlock;
    Doubles U(n * w), M(n * w), z(n), sums(w);
    total = 0.0;
    for (Size i = 0; i < n; ++i) {
      Size own = i / kBlock * kBlock;
      for (Size j = own; j <= last; j += kBlock) combine(&U[i], &U[j], 0, i, &sums[j]);
      double square = matrix[i * n + i] - sums[i], scale = 1.0 / std::sqrt(square);
      if (!(square > 0.0)) return false;
      for (Size j = i; j < n; ++j) U[i * w + j] = (matrix[i * n + j] - sums[j]) * scale;
      for (Size j = 0; j <= own; j += kBlock) combine(&U[i], &M[j], j, i, &sums[j]);
      for (Size j = 0; j < i; ++j) M[i * w + j] = -sums[j] * scale;
      double rest = residuals[i];
      for (Size k = 0; k < i; ++k) rest -= U[k * w + i] * z[k];
      M[i * w + i] = scale, z[i] = rest * scale, total += z[i] * z[i] + std::log(square);
    }
    std::fill_n(weights, n, 0.0);
    for (Size k = 0; k < n; ++k) {
      for (Size j = 0; j <= k; ++j) weights[j] += z[k] * M[k * w + j];
    }
    for (Size i = 0; i < n; ++i) {  // K⁻¹ = Mᵀ M
      for (Size j = 0; j <= i; j += kBlock) combine(&M[i], &M[j], i, n, &sums[j]);
      for (Size j = 0; j <= i; ++j) {
        matrix[i * n + j] = matrix[j * n + i] = sums[j] - weights[i] * weights[j];
      }
    }
    return true;
  }

  // The sum over the rows k from `first` to before `last` of column[k] block[k, :kBlock].
  void combine(const double* column, const double* block, Size first, Size last, double* to) const {
    double sums[kBlock] = {};
    for (Size k = first * width(), end = last * width(); k < end; k += width()) {
      double factor = column[k];
      SIMD()
      for (Size j = 0; j < kBlock; ++j) sums[j] += factor * block[k + j];
    }
    std::copy_n(sums, kBlock, to);
  }
};
