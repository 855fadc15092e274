// A stationary kernel between n scaled points and themselves, and its pullback. Both visit each
// pair of points once. `stationary_gram` in `gp/prior/stationary.py` has the same as array code.
#pragma once
#include "kernels.h"
#include "tasks.h"
#include "wide_gram.h"

BEGIN_INLINED

struct Gram {
  const double* z;  // n x d
  Size n, d;

  // Fills all of K, and the lower triangle of the slopes G unless that is null.
  void forward(Size radial, double* K, double* G, Size threads = 1) const {
    if (d >= WideGram::kLeastFeatures) return WideGram{z, n, d}.forward(radial, K, G, threads);
    const Doubles ones(d, 1.0);
    const KernelRows rows{z, z, ones.data(), 1, d, n, n};
    const Doubles blocks = rows.blocks();
    const Size parts = part_count(), length = rows.padded();
    Doubles scratch(parts * 3 * length);
    auto task = [&](Size part) {
      double *k = &scratch[part * 3 * length], *g = k + 2 * length;
      const Size first = start_of(part), last = start_of(part + 1);
      for (Size start = first; start < last; start += kStrip) {
        const Size end = std::min(start + kStrip, last);
        for (Size i = start; i < end; ++i) {
          if (i % 2 == 0) {  // Two rows at a time. An odd last one is paired with itself.
            const double* next = z + std::min(i + 1, n - 1) * d;
            rows.distances(blocks.data(), z + i * d, next, std::min(i + 2, n), k, k + length);
          }
          double* own = k + i % 2 * length;
          apply_radial(radial, own, G ? G + i * n : g, i + 1);
          std::copy_n(own, i + 1, K + i * n);
        }
        for (Size j = 0; j < end; ++j) {
          for (Size i = std::max(start, j + 1); i < end; ++i) K[j * n + i] = K[i * n + j];
        }
      }
    };
    for_tasks(task, parts, n * n * (1.0 + 0.05 * d), threads);
  }

  // by_zᵢ = 2 Σⱼ byᵢⱼ Gᵢⱼ (zⱼ - zᵢ), from the lower triangles. Each part has sums of its own.
  void pullback(Size radial, const double* G, const double* by, double* by_z, Size threads) const {
    if (d >= WideGram::kLeastFeatures) {
      return WideGram{z, n, d}.pullback(radial, G, by, by_z, threads);
    }
    const Size parts = part_count(), height = (n + kRows - 1) / kRows * kRows;
    const Size size = (d + kLanes - 1) / kLanes * kLanes * height;
    auto place = [&](Size i, Size j) { return (j / kLanes * height + i) * kLanes + j % kLanes; };
    Doubles lanes(size), sums(parts * size), pulls(parts * kRows * height);
    for (Size i = 0; i < n; ++i) {
      for (Size j = 0; j < d; ++j) lanes[place(i, j)] = z[i * d + j];
    }
    auto task = [&](Size part) {
      double* pull = &pulls[part * kRows * height];
      for (Size top = start_of(part); top < start_of(part + 1); top += kRows) {
        for (Size i = top; i < top + kRows; ++i) {
          double* row = pull + (i - top) * height;
          Size count = i < n ? i : 0;
          SIMD()
          for (Size j = 0; j < count; ++j) row[j] = by[i * n + j] * G[i * n + j];
          std::fill(row + count, row + top + kRows, 0.0);
        }
        for (Size at = 0; at < size; at += kLanes * height) {
          add_pairs(pull, height, top, &lanes[at], &sums[part * size + at]);
        }
      }
    };
    for_tasks(task, parts, n * n * (0.3 + 0.05 * d), threads);
    for (Size part = 1; part < parts; ++part) {
      for (Size i = 0; i < size; ++i) sums[i] += sums[part * size + i];
    }
    for (Size i = 0; i < n; ++i) {
      for (Size j = 0; j < d; ++j) by_z[i * d + j] = 2.0 * sums[place(i, j)];
    }
  }

 private:
  static constexpr Size kRows = 4, kLanes = 4;  // Points and features at a time, in the pullback.
  static constexpr Size kStrip = 16;            // The rows that are mirrored at a time.

  // The rows are split into parts with about as many pairs each, whatever the number of threads.
  Size part_count() const { return std::min<Size>(1 + n / 64, 16); }
  Size start_of(Size part) const {
    if (part == part_count()) return n;
    return Size(n * std::sqrt(double(part) / part_count())) / kStrip * kStrip;
  }

  // The pairs of kRows points from `top` on with the earlier ones, in kLanes features. Products
  // with z in place of the differences would cancel, and at a tiny lengthscale leave only
  // round-off.
  static void add_pairs(const double* pull, Size height, Size top, const double* lanes,
                        double* sums) {
    double own[kRows * kLanes], totals[kRows * kLanes] = {};
    for (Size k = 0; k < kRows * kLanes; ++k) own[k] = lanes[top * kLanes + k];
    for (Size j = 0; j < top + kRows; ++j) {
      SIMD()
      for (Size lane = 0; lane < kLanes; ++lane) {
        double other = lanes[j * kLanes + lane], total = sums[j * kLanes + lane];
        UNROLL
        for (Size i = 0; i < kRows; ++i) {
          double weight = pull[i * height + j], gap = other - own[i * kLanes + lane];
          totals[i * kLanes + lane] += weight * gap;
          total -= weight * gap;
        }
        sums[j * kLanes + lane] = total;
      }
    }
    for (Size k = 0; k < kRows * kLanes; ++k) sums[top * kLanes + k] += totals[k];
  }
};

END_INLINED
