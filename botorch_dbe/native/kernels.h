// Stationary kernels and their pullback. `gp/profiles.py` has the same as array code.
#pragma once
#include "vectors.h"

enum Profile { kRBF, kMatern12, kMatern32, kMatern52 };

// From r² in `k` to the kernel, and to its slope g = -2 dk/d(r²).
inline void apply_profile(Size profile, double* k, double* g, Size n) {
  if (profile == kRBF) {
    SIMD()
    for (Size i = 0; i < n; ++i) k[i] = g[i] = exponential(-0.5 * k[i]);
    return;
  }
  double twice_nu = 2.0 * profile - 1.0;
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
  if (profile == kMatern12) {
    each([](double s, double e) { return std::pair(e, e / s * (s > 1e-7 ? 1.0 : 0.0)); });
  } else if (profile == kMatern32) {
    each([](double s, double e) { return std::pair((1.0 + s) * e, 3.0 * e); });
  } else {
    each([](double s, double e) {
      return std::pair((1.0 + s + s * s * (1. / 3)) * e, 5. / 3 * (1.0 + s) * e);
    });
  }
}

// The rows of b x q points: with n anchors and, if `width` is n + q, with their own q-batch.
struct Rows {
  const double *points, *anchors, *scale;
  Size q, d, n, width;

  static constexpr Size kBlock = 16;  // Anchors at a time: enough sums to fill the pipeline.
  Size padded() const { return (n + kBlock - 1) / kBlock * kBlock; }

  Rows from(Size item) const { return {points + item * q * d, anchors, scale, q, d, n, width}; }

  // The scaled anchors, as blocks of d x kBlock.
  Doubles blocks() const {
    Doubles result(padded() * d);
    for (Size i = 0; i < n; ++i) {
      double* place = &result[i / kBlock * kBlock * d + i % kBlock];
      for (Size j = 0; j < d; ++j) place[j * kBlock] = anchors[i * d + j] * scale[j];
    }
    return result;
  }

  double gap(Size row, Size other, Size j) const {
    return (points[other * d + j] - points[row * d + j]) * scale[j];
  }

  void forward(Size profile, double* K, double* G, Size first, Size last) const {
    Doubles scaled = blocks(), z(d), k(padded() + q), g(k.size());
    for (Size row = first * q; row < last * q; ++row) {
      for (Size j = 0; j < d; ++j) z[j] = points[row * d + j] * scale[j];
      for (Size start = 0; start < n; start += kBlock) {
        double r2[kBlock] = {};
        for (Size j = 0; j < d; ++j) {
          const double *block = &scaled[start * d + j * kBlock], own = z[j];
          SIMD()
          for (Size i = 0; i < kBlock; ++i) r2[i] += (block[i] - own) * (block[i] - own);
        }
        std::copy(r2, r2 + kBlock, &k[start]);
      }
      for (Size i = 0; i < width - n; ++i) {
        k[n + i] = 0.0;
        for (Size j = 0; j < d; ++j) k[n + i] += std::pow(gap(row, row - row % q + i, j), 2);
      }
      apply_profile(profile, k.data(), g.data(), width);
      std::copy_n(k.data(), width, K + row * width);
      if (G) std::copy_n(g.data(), width, G + row * width);
    }
  }

  // Each entry adds by g (anchor - z) to by_z. One within a q-batch moves both of its points.
  void pullback(const double* G, const double* by, double* by_points, Size first, Size last) const {
    Doubles scaled = blocks(), pull(padded());
    for (Size row = first * q; row < last * q; ++row) {
      for (Size i = 0; i < n; ++i) pull[i] = by[row * width + i] * G[row * width + i];
      for (Size j = 0; j < d; ++j) {
        double sums[kBlock] = {}, own = points[row * d + j] * scale[j];
        for (Size start = 0; start < n; start += kBlock) {
          const double *block = &scaled[start * d + j * kBlock], *weights = &pull[start];
          SIMD()
          for (Size i = 0; i < kBlock; ++i) sums[i] += weights[i] * (block[i] - own);
        }
        double total = sum(sums, kBlock);
        for (Size i = 0; i < width - n; ++i) {
          Size other = row - row % q + i, entry = row * width + n + i;
          total += (by[entry] + by[other * width + n + row % q]) * G[entry] * gap(row, other, j);
        }
        by_points[row * d + j] = total * scale[j];
      }
    }
  }
};
