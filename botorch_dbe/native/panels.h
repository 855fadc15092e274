// A matrix, laid out for products with a few rows at a time. BLAS would lay it out anew in every
// call, and multiply by the zeros of its triangle too.
#pragma once
#include "vectors.h"

class Panels {
 public:
  static constexpr Size kWidth = 8;
  const Size rows, columns;

  // The entry (i, j) is at `matrix[i * row_step + j * column_step]`.
  Panels(const double* matrix, Size n, Size m, Size row_step, Size column_step)
      : rows(n), columns(m) {
    for (Size start = 0; start < m; start += kWidth) {
      Size count = std::min(kWidth, m - start), first = 0, last = n;
      auto entry = [&](Size i, Size j) { return matrix[i * row_step + (start + j) * column_step]; };
      auto empty = [&](Size i) {
        bool zeros = true;
        for (Size j = 0; j < count; ++j) zeros &= entry(i, j) == 0.0;
        return zeros;
      };
      while (first < last && empty(first)) ++first;
      while (first < last && empty(last - 1)) --last;
      Doubles entries((last - first) * kWidth);
      for (Size i = first; i < last; ++i) {
        for (Size j = 0; j < count; ++j) entries[(i - first) * kWidth + j] = entry(i, j);
      }
      panels_.push_back({first, last, std::move(entries)});
    }
  }

  // Multiplies `count` rows, `step` apart, by the matrix. Those of the result are `out_step` apart.
  void multiply(const double* left, Size step, Size count, double* out, Size out_step) const {
    for (Size start = 0; start < columns; start += kWidth) {
      Size i = 0;
      for (; i + 5 <= count; i += 5)
        tile<5>(start, left + i * step, step, out + i * out_step, out_step);
      for (; i + 2 <= count; i += 2)
        tile<2>(start, left + i * step, step, out + i * out_step, out_step);
      if (i < count) tile<1>(start, left + i * step, step, out + i * out_step, out_step);
    }
  }

 private:
  struct Panel {  // kWidth columns, from the first to the last row that is not all zeros.
    Size first, last;
    Doubles entries;
  };

  template <int kRows>
  void tile(Size start, const double* left, Size step, double* out, Size out_step) const {
    const Panel& panel = panels_[start / kWidth];
    const double* entries = panel.entries.data();
    double sums[kRows][kWidth] = {};
    for (Size k = panel.first; k < panel.last; ++k, entries += kWidth) {
      UNROLL
      for (int i = 0; i < kRows; ++i) {
        double factor = left[i * step + k];
        SIMD()
        for (Size j = 0; j < kWidth; ++j) sums[i][j] += factor * entries[j];
      }
    }
    for (int i = 0; i < kRows; ++i) {
      double* into = out + i * out_step + start;
      if (start + kWidth <= columns) {
        for (Size j = 0; j < kWidth; ++j) into[j] = sums[i][j];
      } else {
        std::copy_n(sums[i], columns - start, into);
      }
    }
  }

  std::vector<Panel> panels_;
};

struct BothWays {
  Panels plain, transposed;
  BothWays(const double* matrix, Size n, Size m)
      : plain(matrix, n, m, m, 1), transposed(matrix, m, n, 1, m) {}
};
