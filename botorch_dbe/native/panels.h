// A matrix, laid out for products with a few rows at a time. BLAS would lay it out anew in every
// call, and multiply by the zeros of its triangle too.
#pragma once
#include "vectors.h"

BEGIN_INLINED

constexpr Size kWidth = 8;  // The columns of a panel.

// Copies a panel's row, or the `room` entries that the matrix has left for it.
inline void copy_row(const double* from, Size room, double* to) {
  if (room < kWidth) return void(std::copy_n(from, room, to));
  for (Size j = 0; j < kWidth; ++j) to[j] = from[j];
}

// The product of kRows rows with `count` rows of a panel.
template <int kRows, int kColumns = kWidth>
struct Tile {
  double sums[kRows][kColumns];

  // The left entry (i, k) is at `left[i * row_step + k * step]`.
  Tile(const double* left, Size row_step, Size step, const double* panel, Size count) {
#if defined(__clang__)  // It keeps the sums in registers only if they have a vector type.
    using Four = double __attribute__((vector_size(32)));
    Four in_registers[kRows][kColumns / 4] = {}, entries;
    for (Size k = 0; k < count; ++k, panel += kColumns) {
      for (int i = 0; i < kRows; ++i) {
        for (Size j = 0; j < kColumns / 4; ++j) {
          std::memcpy(&entries, panel + 4 * j, sizeof entries);
          in_registers[i][j] += left[i * row_step + k * step] * entries;
        }
      }
    }
    std::memcpy(sums, in_registers, sizeof sums);
#else
    double in_registers[kRows][kColumns] = {};
    for (Size k = 0; k < count; ++k, panel += kColumns) {
      UNROLL
      for (int i = 0; i < kRows; ++i) {
        double factor = left[i * row_step + k * step];
        SIMD()
        for (Size j = 0; j < kColumns; ++j) in_registers[i][j] += factor * panel[j];
      }
    }
    for (int i = 0; i < kRows; ++i) {
      for (Size j = 0; j < kColumns; ++j) sums[i][j] = in_registers[i][j];
    }
#endif
  }
};

class Panels {
 public:
  const Size rows, columns;

  // The entry (i, j) is at `matrix[i * row_step + j * column_step]`.
  Panels(const double* matrix, Size n, Size m, Size row_step, Size column_step)
      : rows(n), columns(m) {
    for (Size start = 0; start < m; start += kWidth) {
      Size count = std::min(kWidth, m - start), first = 1, last = n;
      auto entry = [&](Size i, Size j) { return matrix[i * row_step + (start + j) * column_step]; };
      auto empty = [&](Size i) {
        bool zeros = true;
        for (Size j = 0; j < count; ++j) zeros &= entry(i, j) == 0.0;
        return zeros;
      };
      while (first < last && empty(first)) ++first;
      while (first < last && empty(last - 1)) --last;
      Doubles entries((1 + last - first) * kWidth);
      for (Size i = 0; i <= last - first; ++i) {
        for (Size j = 0; j < count; ++j) entries[i * kWidth + j] = entry(i ? first + i - 1 : 0, j);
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
  // kWidth columns: row 0, and the others from the first to the last that is not all zeros. Row 0
  // stands apart since the mean's weights fill it, above the triangle of a transposed root.
  struct Panel {
    Size first, last;
    Doubles entries;
  };

  template <int kRows>
  void tile(Size start, const double* left, Size step, double* out, Size out_step) const {
    const Panel& panel = panels_[start / kWidth];
    const double* entries = panel.entries.data();
    Tile<kRows> found(left + panel.first, step, 1, entries + kWidth, panel.last - panel.first);
    for (int i = 0; i < kRows; ++i) {
      SIMD()
      for (Size j = 0; j < kWidth; ++j) found.sums[i][j] += left[i * step] * entries[j];
      copy_row(found.sums[i], columns - start, out + i * out_step + start);
    }
  }

  std::vector<Panel> panels_;
};

// A matrix and its transpose, for a product and its pullback.
struct BothWays {
  Panels plain, transposed;
  BothWays(const double* matrix, Size n, Size m)
      : plain(matrix, n, m, m, 1), transposed(matrix, m, n, 1, m) {}
};

END_INLINED
