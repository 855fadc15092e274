// Local upper bounds of a set of points, as in R. Lacour, K. Klamroth and C. M. Fonseca, "A box
// decomposition algorithm to compute the hypervolume indicator". BoTorch's cells follow from them.
#pragma once
#include "vectors.h"

// A bound is m + 1 rows of m numbers: the points that define each of its coordinates, and itself.
inline Doubles upper_bounds(const double* points, Size n, Size m, Doubles bounds) {
  const Size size = (m + 1) * m;
  Doubles broken, kept;
  for (const double* z = points; z < points + n * m; z += m) {
    broken.clear(), kept.clear();
    for (const double* one = bounds.data(); one < bounds.data() + bounds.size(); one += size) {
      Doubles& into = std::equal(z, z + m, one + m * m, std::less<>()) ? broken : kept;
      into.insert(into.end(), one, one + size);
    }
    // Lowering coordinate j to z's gives a new bound, unless another defining point is then above
    // it.
    for (Size j = 0; j < m; ++j) {
      for (const double* one = broken.data(); one < broken.data() + broken.size(); one += size) {
        bool defined = true;
        for (Size k = 0; k < m; ++k) defined &= k == j || z[j] >= one[k * m + j];
        if (!defined) continue;
        auto lowered = kept.insert(kept.end(), one, one + size);
        std::copy_n(z, m, lowered + j * m);
        lowered[m * m + j] = z[j];
      }
    }
    bounds.swap(kept);
  }
  return bounds;
}
