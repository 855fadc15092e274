// The Gaussian log marginal likelihood and its gradient, for a kernel matrix small enough to stay
// in the CPU's cache. `gp/likelihood/evidence.py` has the same through LAPACK, for larger ones.
#pragma once
#include "panels.h"

// With K = Uᵀ U for an upper triangle U, elimination turns the rows of [K, r, I] into [U, z, M].
// Then M = U⁻ᵀ is a lower triangle, z = M r, α = Mᵀ z and K⁻¹ = Mᵀ M.
class Evidence {
 public:
  // `matrix` is n x n: K on the way in, and K⁻¹ - α αᵀ on the way out.
  Evidence(double* given, const double* residuals, Size size)
      : matrix(given), n(size), count((n + kWidth - 1) / kWidth), all(step() * (count + 1)) {
    for (Size i = 0; i < count * kWidth; ++i) {
      Size own = i / kWidth, diagonal = i * kWidth + i % kWidth;
      U(own)[diagonal] = M(own)[diagonal] = 1.0;  // The identity fills the last panel up.
      if (i >= n) continue;
      for (Size j = own * kWidth; j < n; j += kWidth) {
        copy_row(matrix + i * n + j, n - j, U(j / kWidth) + i * kWidth);
      }
      z()[i * kWidth] = residuals[i];
    }
  }

  // Whether K is positive definite. If so, `weights` is α = K⁻¹ r and `total` is rᵀ α + log det K.
  bool solve(double* weights, double& total) {
    total = 0.0;
    for (Size row = 0; row < n; row += kRows) {
      if (!eliminate(row, total)) return false;
    }
    for (Size i = 0; i < n; ++i) total += z()[i * kWidth] * z()[i * kWidth];
    for (Size j = 0; j < n; j += kWidth) {
      copy_row(product(z(), M(j / kWidth), j, n).sums[0], n - j, weights + j);
    }
    for (Size row = 0; row < n; row += kRows) {
      for (Size start = 0; start <= row; start += kWidth) {
        Block inverse = product(M(row / kWidth) + row % kWidth, M(start / kWidth), row, n);
        for (Size i = row; i < std::min(row + kRows, n); ++i) {
          for (Size j = start; j < std::min(start + kWidth, i + 1); ++j) {
            double entry = inverse.sums[i - row][j - start] - weights[i] * weights[j];
            matrix[i * n + j] = matrix[j * n + i] = entry;
          }
        }
      }
    }
    return true;
  }

 private:
  static constexpr int kRows = 4;
  using Block = Tile<kRows>;

  // A panel holds kWidth columns of U down to their diagonal, and below them the same ones of M.
  Size step() const { return (count + 1) * kWidth * kWidth; }
  double* U(Size panel) { return &all[panel * step()]; }
  double* M(Size panel) { return U(panel) + kWidth * kWidth; }
  double* z() { return U(count); }

  // The first kRows columns at `left`, transposed, times a panel, over the rows from `first` on.
  static Block product(const double* left, const double* panel, Size first, Size last) {
    return Block(left + first * kWidth, 1, kWidth, panel + first * kWidth, last - first);
  }

  // Finishes kRows rows, given those above them. Adds their share of log det K to `total`.
  bool eliminate(Size row, double& total) {
    Size own = row / kWidth, offset = row % kWidth;
    const double* above = U(own) + offset;
    Block explained = product(above, U(own), 0, row);
    double root[kRows][kRows], scales[kRows];
    for (int i = 0; i < kRows; ++i) {
      for (int j = i; j < kRows; ++j) {
        root[i][j] = above[(row + i) * kWidth + j] - explained.sums[i][offset + j];
        for (int k = 0; k < i; ++k) root[i][j] -= root[k][i] * root[k][j];
      }
      if (!(root[i][i] > 0.0)) return false;
      total += std::log(root[i][i]), scales[i] = 1.0 / std::sqrt(root[i][i]);
      for (int j = i; j < kRows; ++j) root[i][j] *= scales[i];
    }
    auto finish = [&](double* panel, Size first) {
      Block known = product(above, panel, first, row);
      double* rows = panel + row * kWidth;
      SIMD()
      for (Size j = 0; j < kWidth; ++j) {
        UNROLL
        for (int i = 0; i < kRows; ++i) {
          double rest = rows[i * kWidth + j] - known.sums[i][j];
          UNROLL
          for (int k = 0; k < i; ++k) rest -= root[k][i] * rows[k * kWidth + j];
          rows[i * kWidth + j] = rest * scales[i];
        }
      }
    };
    for (Size panel = own; panel <= count; ++panel) finish(U(panel), 0);
    for (Size panel = 0; panel <= own; ++panel) finish(M(panel), panel * kWidth);
    return true;
  }

  double* matrix;
  Size n, count;
  Doubles all;
};
