// The Gaussian log marginal likelihood and its gradient. `gp/evidence.py` has the same
// through LAPACK.
#pragma once
#include "panels.h"
#include "tasks.h"

BEGIN_INLINED

// With K = Uᵀ U for an upper triangle U, elimination turns the rows of [K, r, I] into [U, z, M].
// Then M = U⁻ᵀ is a lower triangle, z = M r, α = Mᵀ z and K⁻¹ = Mᵀ M.
//
// A task computes a few panels of columns: first those of U, then of M, then of K⁻¹. Each entry is
// summed in one fixed order, so the number of threads changes no result.
class Evidence {
 public:
  // `matrix` is n x n: K on the way in, of which the upper triangle is read, and K⁻¹ - α αᵀ on the
  // way out. If `kernel` and `noise` are given, K is `kernel` + diag(`noise`) instead.
  Evidence(double* matrix, const double* residuals, Size size, const double* kernel = nullptr,
           const double* noise = nullptr)
      : K(kernel ? kernel : matrix),
        added(noise),
        r(residuals),
        W(matrix),
        n(size),
        height((n + kRows - 1) / kRows * kRows),
        count(height / kSide + 1),
        group(std::min<Size>(1 + n / 400, 3)),
        memory(new double[count * step() + kLine]),
        roots(height / kRows) {
    Size address = Size(reinterpret_cast<std::uintptr_t>(memory.get()) / sizeof(double) % kLine);
    panels = memory.get() + kLine - address;
  }

  // Whether K is positive definite. If so, `weights` is α = K⁻¹ r and `total` is rᵀ α + log det K.
  // Without `weights` only the total is found, which needs U and z alone.
  bool solve(double* weights, double& total, Size threads = 1) {
    const Size groups = (count + group - 1) / group;
    auto task = [&](Size i) {
      Size first = i % groups * group, last = std::min(first + group, count);
      if (i < groups) return factorize(first, last);
      if (i < 2 * groups) return invert(first, last, weights);
      if (reached(inverted, count)) multiply(first, last, weights);
    };
    const Size stages = weights ? 3 : 1;
    for_tasks(task, stages * groups, 0.025 * n * n * n * stages / 3, threads);
    if (failed) return false;
    total = log_determinant;
    for (Size i = 0; i < n; ++i) total += z()[i * kSide] * z()[i * kSide];
    return true;
  }

 private:
  static constexpr int kRows = 4, kSide = 12;  // A tile's sums take 12 of AVX2's 16 registers.
  static constexpr Size kDepth = 96;           // The rows of two panels that fit the first cache.
  static constexpr Size kLine = 8;             // The numbers in a cache line.

  // A kRows x kRows block on U's diagonal, with the reciprocals of its own diagonal.
  struct Root {
    double entries[kRows][kRows], scales[kRows];
  };

  // A panel holds kSide columns of U down to their diagonal, and below them the same ones of M.
  // The identity fills K up to `height` rows and columns, and z is the column after these.
  Size step() const { return (count + 1) * kSide * kSide; }
  double* U(Size panel) { return panels + panel * step(); }
  double* M(Size panel) { return U(panel) + kSide * kSide; }
  double* z() { return U(count - 1) + height % kSide; }
  Size end_of(Size panel) const { return std::min((panel + 1) * kSide, height); }

  // Waits for other tasks. False if K has turned out not to be positive definite.
  bool reached(const std::atomic<Size>& progress, Size goal) const {
    wait_until([&] { return progress >= goal || failed; });
    return !failed;
  }

  void read(Size panel) {
    Size start = panel * kSide;
    for (Size i = 0; i < end_of(panel); ++i) {
      double* row = U(panel) + i * kSide;
      if (i < n && start + kSide <= n) {
        std::memcpy(row, K + i * n + start, sizeof(double[kSide]));
      } else {
        for (Size j = start; j < start + kSide; ++j) {
          row[j - start] = i < n && j < n ? K[i * n + j] : i < n && j == height ? r[i] : i == j;
        }
      }
      if (added && start <= i && i < n) row[i - start] += added[i];
    }
  }

  void factorize(Size first, Size last) {
    for (Size panel = first; panel < last; ++panel) read(panel);
    for (Size own = 0; own < last; ++own) {
      if (own < first && !reached(factorized, own + 1)) return;
      for (Size panel = std::max(first, own); panel < last; ++panel) {
        if (!eliminate(own, U(panel), 0)) return void(failed = true);
        if (panel == own) ++factorized;
      }
    }
  }

  void invert(Size first, Size last, double* weights) {
    for (Size own = first; own < count; ++own) {
      if (!reached(factorized, own + 1)) return;
      for (Size panel = first; panel < std::min(last, own + 1); ++panel) {
        double* block = M(panel) + own * kSide * kSide;
        std::fill_n(block, kSide * kSide, 0.0);
        for (Size i = 0; panel == own && i < kSide; ++i) block[i * kSide + i] = 1.0;
        eliminate(own, M(panel), panel * kSide);
      }
    }
    for (Size j = first * kSide; j < std::min(last * kSide, n); j += kSide) {
      Tile<1, kSide> alpha(z() + j * kSide, 0, kSide, M(j / kSide) + j * kSide, n - j);
      std::copy_n(alpha.sums[0], std::min<Size>(kSide, n - j), weights + j);
    }
    inverted += last - first;
  }

  // Finishes the rows of `panel` that cross the diagonal in panel `own`, given the rows above them.
  // Those before `first` are zeros.
  bool eliminate(Size own, double* panel, Size first) {
    const Size top = own * kSide;
    for (; first + kDepth < top; first += kDepth) {
      for (Size row = top; row < end_of(own); row += kRows) {
        add_product(-1.0, U(own) + (row - top), panel, first, first + kDepth, panel + row * kSide);
      }
    }
    for (Size row = top; row < end_of(own); row += kRows) {
      double* rows = panel + row * kSide;
      Root& root = roots[row / kRows];
      add_product(-1.0, U(own) + (row - top), panel, first, row, rows);
      if (panel == U(own) && !find_root(rows + (row - top), root)) return false;
      divide(rows, root);
    }
    return true;
  }

  // The Cholesky root of a block on the diagonal. Adds its share to log det K.
  bool find_root(const double* block, Root& root) {
    auto& entries = root.entries;
    for (int i = 0; i < kRows; ++i) {
      for (int j = i; j < kRows; ++j) {
        entries[i][j] = block[i * kSide + j];
        for (int k = 0; k < i; ++k) entries[i][j] -= entries[k][i] * entries[k][j];
      }
      if (!(entries[i][i] > 0.0)) return false;
      log_determinant += std::log(entries[i][i]);
      root.scales[i] = 1.0 / std::sqrt(entries[i][i]);
      for (int j = i; j < kRows; ++j) entries[i][j] *= root.scales[i];
    }
    return true;
  }

  // rows = root⁻ᵀ rows
  static void divide(double* rows, const Root& root) {
    SIMD()
    for (Size j = 0; j < kSide; ++j) {
      UNROLL
      for (int i = 0; i < kRows; ++i) {
        double rest = rows[i * kSide + j];
        UNROLL
        for (int k = 0; k < i; ++k) rest -= root.entries[k][i] * rows[k * kSide + j];
        rows[i * kSide + j] = rest * root.scales[i];
      }
    }
  }

  // to += sign leftᵀ panel, for kRows columns at `left` and the rows from `first` to `last`.
  static void add_product(double sign, const double* left, const double* panel, Size first,
                          Size last, double* to) {
    if (first >= last) return;
    Tile<kRows, kSide> tile(left + first * kSide, 1, kSide, panel + first * kSide, last - first);
    UNROLL
    for (int i = 0; i < kRows; ++i) {
      SIMD()
      for (Size j = 0; j < kSide; ++j) to[i * kSide + j] += sign * tile.sums[i][j];
    }
  }

  // The blocks of Mᵀ M - α αᵀ between these panels and all earlier ones.
  void multiply(Size first, Size last, const double* weights) {
    for (Size other = 0; other < last; ++other) {
      for (Size own = std::max(first, other); own < last; ++own) {
        double block[kSide * kSide] = {};
        const Size top = own * kSide, left = other * kSide;
        for (Size start = top; start < n; start += kDepth) {
          for (Size i = 0; top + i < end_of(own); i += kRows) {
            Size from = std::max(start, top + i), to = std::min(start + kDepth, n);
            add_product(1.0, M(own) + i, M(other), from, to, block + i * kSide);
          }
        }
        if (top + kSide <= n) {  // Constant sizes make for vector instructions.
          write(block, weights, top, left, kSide, kSide);
        } else {
          write(block, weights, top, left, n - top, std::min<Size>(kSide, n - left));
        }
      }
    }
  }

  void write(double* block, const double* weights, Size top, Size left, Size rows, Size columns) {
    for (Size i = 0; i < rows; ++i) {
      double *from = block + i * kSide, *to = W + (top + i) * n + left, own = weights[top + i];
      SIMD()
      for (Size j = 0; j < columns; ++j) to[j] = from[j] -= own * weights[left + j];
    }
    for (Size j = 0; top != left && j < columns; ++j) {
      for (Size i = 0; i < rows; ++i) W[(left + j) * n + top + i] = block[i * kSide + j];
    }
  }

  const double *K, *added, *r;
  double *W, *panels, log_determinant = 0.0;
  const Size n, height, count, group;  // `count` panels, of which a task takes `group`.
  std::unique_ptr<double[]> memory;
  std::vector<Root> roots;
  std::atomic<Size> factorized{0}, inverted{0};  // The finished panels of U, and of M.
  std::atomic<bool> failed{false};
};

END_INLINED
