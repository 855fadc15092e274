// Stationary kernels and their pullback. `gp/prior/stationary.py` has the same as array code.
#pragma once
#include "panels.h"

BEGIN_INLINED

enum RadialFunction { kRBF, kMatern12, kMatern32, kMatern52 };

// From r² in `k` to the kernel, and to its slope g = -2 dk/d(r²).
inline void apply_radial(Size radial, double* k, double* g, Size n) {
  if (radial == kRBF) {
    SIMD()
    for (Size i = 0; i < n; ++i) k[i] = g[i] = exponential(-0.5 * k[i]);
    return;
  }
  double twice_nu = 2.0 * radial - 1.0;
  SIMD()
  for (Size i = 0; i < n; ++i) {
    k[i] = std::sqrt(at_least(twice_nu * k[i], 1e-30));
    g[i] = exponential(-k[i]);
  }
  auto each = [&](auto formula) {
    SIMD()
    for (Size i = 0; i < n; ++i) {
      auto [value, slope] = formula(k[i], g[i]);
      k[i] = value, g[i] = slope;
    }
  };
  if (radial == kMatern12) {
    each([](double s, double e) { return std::pair(e, e / s * (s > 1e-7 ? 1.0 : 0.0)); });
  } else if (radial == kMatern32) {
    each([](double s, double e) { return std::pair((1.0 + s) * e, 3.0 * e); });
  } else {
    each([](double s, double e) {
      return std::pair((1.0 + s + s * s * (1. / 3)) * e, 5. / 3 * (1.0 + s) * e);
    });
  }
}

// Fills the upper triangle of an n x n matrix from the lower one.
inline void mirror(double* matrix, Size n) {
  for (Size start = 0; start < n; start += kWidth) {
    for (Size j = 0, end = std::min(start + kWidth, n); j < end; ++j) {
      for (Size i = std::max(start, j); i < end; ++i) matrix[j * n + i] = matrix[i * n + j];
    }
  }
}

// The kernel of b x q points with n training inputs and, if `width` is n + q, with their own
// q-batch. `scale` has the d inverse lengthscales.
struct KernelRows {
  const double *points, *inputs, *scale;
  Size q, d, n, width;

  static constexpr Size kBlock = 16;  // Inputs at a time: enough sums to fill the pipeline.
  Size padded() const { return (n + kBlock - 1) / kBlock * kBlock; }

  KernelRows from(Size item) const {
    return {points + item * q * d, inputs, scale, q, d, n, width};
  }

  // The scaled inputs, as blocks of d x kBlock.
  Doubles blocks() const {
    Doubles result(padded() * d);
    for (Size i = 0; i < n; ++i) {
      double* place = &result[i / kBlock * kBlock * d + i % kBlock];
      for (Size j = 0; j < d; ++j) place[j * kBlock] = inputs[i * d + j] * scale[j];
    }
    return result;
  }

  double gap(Size row, Size other, Size j) const {
    return (points[other * d + j] - points[row * d + j]) * scale[j];
  }

  // r² from two scaled points to the first `count` inputs. The two share each load of an input.
  void distances(const double* block, const double* z, const double* next, Size count, double* one,
                 double* two) const {
    for (Size start = 0; start < count; start += kBlock) {
      double r2[2][kBlock] = {};
      for (Size j = 0; j < d; ++j, block += kBlock) {
        UNROLL
        for (Size k = 0; k < 2; ++k) {
          double own = (k ? next : z)[j];
          SIMD()
          for (Size i = 0; i < kBlock; ++i) r2[k][i] += (block[i] - own) * (block[i] - own);
        }
      }
      for (Size i = 0; i < kBlock; ++i) one[start + i] = r2[0][i];
      for (Size i = 0; i < kBlock; ++i) two[start + i] = r2[1][i];
    }
  }

  void forward(Size radial, double* K, double* G, Size first, Size last) const {
    Doubles scaled = blocks(), z(2 * d), k(padded() + q), next(k.size()), g(k.size());
    for (Size row = first * q; row < last * q; ++row, k.swap(next)) {
      if ((row - first * q) % 2 == 0) {
        Size other = std::min(row + 1, last * q - 1);
        for (Size j = 0; j < d; ++j) z[j] = points[row * d + j] * scale[j];
        for (Size j = 0; j < d; ++j) z[d + j] = points[other * d + j] * scale[j];
        distances(scaled.data(), &z[0], &z[d], n, k.data(), next.data());
      }
      for (Size i = 0; i < width - n; ++i) {
        k[n + i] = 0.0;
        for (Size j = 0; j < d; ++j) k[n + i] += std::pow(gap(row, row - row % q + i, j), 2);
      }
      apply_radial(radial, k.data(), g.data(), width);
      std::copy_n(k.data(), width, K + row * width);
      if (G) std::copy_n(g.data(), width, G + row * width);
    }
  }

  static constexpr Size kGroup = 5, kLanes = 4;  // Rows and features at a time, in the pullback.

  // For each row of a group, Σ pull (input - z) over the inputs, in kLanes features. A product
  // less z Σ pull would cancel, and at a tiny lengthscale its round-off would swamp the gradient.
  void pulled(const double* pull, const double* lanes, const double* z, Size step,
              double* to) const {
    double sums[kGroup][kLanes] = {};
    for (Size i = 0; i < n; ++i, lanes += step) {
      UNROLL
      for (Size k = 0; k < kGroup; ++k) {
        double weight = pull[k * n + i];
        SIMD()
        for (Size j = 0; j < kLanes; ++j) sums[k][j] += weight * (lanes[j] - z[k * step + j]);
      }
    }
    for (Size k = 0; k < kGroup; ++k) {
      for (Size j = 0; j < kLanes; ++j) to[k * step + j] = sums[k][j];
    }
  }

  // dk(z, x)/dz = g (x - z) scale², so by_z = Σ by g (x - z) scale² over the entries of a row.
  // An entry within a q-batch moves both of its points.
  void pullback(const double* G, const double* by, double* by_points, Size first, Size last) const {
    Size step = (d + kLanes - 1) / kLanes * kLanes;
    Doubles filled(n * step), pull(kGroup * n), z(kGroup * step), sums(z.size());
    for (Size i = 0; i < n; ++i) std::copy_n(inputs + i * d, d, &filled[i * step]);
    for (Size start = first * q; start < last * q; start += kGroup) {
      Size count = std::min(kGroup, last * q - start);
      for (Size k = 0; k < count; ++k) {
        const double *given = by + (start + k) * width, *slopes = G + (start + k) * width;
        for (Size i = 0; i < n; ++i) pull[k * n + i] = given[i] * slopes[i];
        std::copy_n(points + (start + k) * d, d, &z[k * step]);
      }
      for (Size j = 0; j < d; j += kLanes) pulled(pull.data(), &filled[j], &z[j], step, &sums[j]);
      for (Size row = start; row < start + count; ++row) {
        for (Size j = 0; j < d; ++j) {
          double total = sums[(row - start) * step + j] * scale[j];
          for (Size i = 0; i < width - n; ++i) {
            Size other = row - row % q + i, entry = row * width + n + i;
            total += (by[entry] + by[other * width + n + row % q]) * G[entry] * gap(row, other, j);
          }
          by_points[row * d + j] = total * scale[j];
        }
      }
    }
  }
};

END_INLINED
