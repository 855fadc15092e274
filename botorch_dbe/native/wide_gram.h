// `Gram` for many features, by matrix products. Those lose the digits of a gap that is small beside
// the points' norms, so such near pairs are computed from their differences.
#pragma once
#include "kernels.h"
#include "tasks.h"

BEGIN_INLINED

struct WideGram {
  static constexpr Size kLeastFeatures = 96;

  const double* z;  // n x d
  Size n, d;

  // r² = |zᵢ|² + |zⱼ|² - 2 zᵢ·zⱼ. The arguments are those of `Gram`.
  void forward(Size radial, double* K, double* G, Size threads) const {
    const Doubles norms = squared_norms();
    auto task = [&](Size part) {
      const Size left = part * kSide, count = std::min(kSide, n - left);
      Doubles panel(d * kSide);
      for (Size j = 0; j < count; ++j) {
        for (Size k = 0; k < d; ++k) panel[k * kSide + j] = z[(left + j) * d + k];
      }
      for_rows(z, d, panel.data(), left, [&](Size i, const double* products) {
        for (Size j = left; j < std::min(left + count, i + 1); ++j) {
          double both = norms[i] + norms[j], r2 = both - 2.0 * products[j - left];
          K[i * n + j] = r2 > kNear * both ? r2 : squared_gap(i, j);
        }
      });
    };
    for_tasks(task, (n + kSide - 1) / kSide, 0.03 * n * n * d, threads);
    Doubles unused(n);
    for (Size i = 0; i < n; ++i) apply_radial(radial, K + i * n, G ? G + i * n : &unused[0], i + 1);
    mirror(K, n);
  }

  // With P = by ∘ G: by_zᵢ = 2 Σⱼ Pᵢⱼ (zⱼ - zᵢ), from the lower triangles.
  void pullback(Size radial, const double* G, const double* by, double* by_z, Size threads) const {
    // The slope falls with the distance, so a pair is near if it is above the slope at that limit.
    Doubles limits = squared_norms(), slopes(n), P(n * n);
    for (double& limit : limits) limit *= 2.0 * kNear;
    apply_radial(radial, limits.data(), slopes.data(), n);
    std::fill_n(by_z, n * d, 0.0);
    for (Size i = 0; i < n; ++i) {
      for (Size j = 0; j < i; ++j) {
        const double pull = 2.0 * by[i * n + j] * G[i * n + j];
        if (G[i * n + j] > std::min(slopes[i], slopes[j])) {
          add_pair(pull, i, j, by_z);
        } else {
          P[i * n + j] = P[j * n + i] = pull;
        }
      }
    }
    for (Size i = 0; i < n; ++i) P[i * n + i] = -sum(&P[i * n], n);
    auto task = [&](Size part) {
      const Size left = part * kSide, count = std::min(kSide, d - left);
      Doubles panel(n * kSide);
      for (Size j = 0; j < n; ++j) std::copy_n(z + j * d + left, count, &panel[j * kSide]);
      for_rows(P.data(), n, panel.data(), 0, [&](Size i, const double* products) {
        for (Size k = 0; k < count; ++k) by_z[i * d + left + k] += products[k];
      });
    };
    for_tasks(task, (d + kSide - 1) / kSide, 0.06 * n * n * d, threads);
  }

 private:
  static constexpr int kRows = 4;
  static constexpr Size kSide = 12;
  static constexpr double kNear = 1.0 / 256;  // Of the sum of two squared norms: 8 bits are lost.

  // Calls `use(i, products)` for each row of an n x `width` matrix from `first` on, times a panel.
  template <class Use>
  void for_rows(const double* matrix, Size width, const double* panel, Size first,
                const Use& use) const {
    for (; first + kRows <= n; first += kRows) {
      Tile<kRows, kSide> tile(matrix + first * width, width, 1, panel, width);
      for (int i = 0; i < kRows; ++i) use(first + i, tile.sums[i]);
    }
    for (; first < n; ++first) {
      use(first, Tile<1, kSide>(matrix + first * width, width, 1, panel, width).sums[0]);
    }
  }

  Doubles squared_norms() const {
    Doubles norms(n);
    for (Size i = 0; i < n; ++i) norms[i] = dot(z + i * d, z + i * d, d);
    return norms;
  }

  double squared_gap(Size i, Size j) const {
    const double *one = z + i * d, *other = z + j * d;
    return total_of(d, [=](Size k) { return (one[k] - other[k]) * (one[k] - other[k]); });
  }

  void add_pair(double pull, Size i, Size j, double* by_z) const {
    SIMD()
    for (Size k = 0; k < d; ++k) {
      double step = pull * (z[j * d + k] - z[i * d + k]);
      by_z[i * d + k] += step, by_z[j * d + k] -= step;
    }
  }
};

END_INLINED
