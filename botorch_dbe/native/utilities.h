// BoTorch's fat-tailed smoothing, and the utility of qLogEI and qLogNEI, in products rather than
// logarithms. `acquisition/safe_math.py` and `acquisition/monte_carlo/utilities.py` have the same
// as array code.
#pragma once
#include "vectors.h"

BEGIN_INLINED

// softplus(z) + 0.1 / (1 + z²) and its slope, for z = (y - threshold) * scale.
inline void fat_ramp(const double* y, const double* threshold, double scale, double* value,
                     double* slope, Size n) {
  double bending = 0.0;
  SIMD(reduction(+ : bending))
  for (Size i = 0; i < n; ++i) {
    double z = (y[i] - threshold[i]) * scale, tail = 0.1 / (1.0 + z * z);
    value[i] = at_least(z, 0.0) + tail;
    slope[i] = (z > 0.0 ? 1.0 : 0.0) - 20.0 * z * tail * tail;
    bending += z * z < 1600.0 ? 1.0 : 0.0;
  }
  // Few z are near 0. Elsewhere softplus is max(z, 0) to within 1e-17.
  for (Size i = 0; bending > 0.0 && i < n; ++i) {
    double z = (y[i] - threshold[i]) * scale;
    if (!(z * z < 1600.0)) continue;
    double e = std::exp(-std::abs(z));
    value[i] += std::log1p(e);
    slope[i] += (z > 0.0 ? -e : e) / (1.0 + e);
    bending -= 1.0;
  }
}

// Multiplies `weight` by the fat step of c * scale, and gives the slope of its logarithm by c.
inline void fat_step(const double* c, double scale, double* weight, double* slope, Size n) {
  SIMD()
  for (Size i = 0; i < n; ++i) {
    double x = c[i] * scale, shifted = std::abs(x) + 0.5773502691896257;
    double tail = (2. / 3) / (1.0 + shifted * shifted), step = x >= 0.0 ? 1.0 - tail : tail;
    weight[i] *= step;
    slope[i] = 3.0 * scale * shifted * tail * tail / step;
  }
}

// The weight w of an entry that lies τ u from a fat extreme, and -dw/du.
struct Bell {
  double weight, fall;
  explicit Bell(double u)
      : weight(1.0 / (1.0 + u * (1.0 + 0.5 * u))), fall((1.0 + u) * weight * weight) {}
};

// The fat ramp, or without smoothing the true one.
inline void ramp_of(bool smooth, const double* y, const double* threshold, double scale,
                    double* value, double* slope, Size n) {
  if (smooth) return fat_ramp(y, threshold, scale, value, slope, n);
  SIMD()
  for (Size i = 0; i < n; ++i) {
    double z = (y[i] - threshold[i]) * scale;
    value[i] = at_least(z, 0.0), slope[i] = z >= 0.0 ? 1.0 : 0.0;
  }
}

// log mean over S samples of the fat maximum over q points of ramp(y - best) * weight. A `tau_max`
// of 0 turns the smoothing and the logarithm off.
struct Improvement {
  const double *y, *best, *weight;
  double tau_relu, tau_max;
  double *values, *by_y, *by_log_weight;
  Size q, S;

  Size scratch_size() const { return (3 * q + 4) * S; }

  void operator()(Size first, Size last) const {
    Doubles scratch(scratch_size());
    for (Size item = first; item < last; ++item) evaluate(item, scratch.data());
  }

  void evaluate(Size item, double* scratch) const {
    Size start = item * q * S, size = q * S;
    double *ramp = scratch, *slope = ramp + size, *share = slope + size;
    for (Size i = 0; i < size; i += S) {
      ramp_of(tau_max, y + start + i, best, 1.0 / tau_relu, ramp + i, slope + i, S);
    }
    for (Size i = 0; weight && i < size; ++i)
      ramp[i] *= weight[start + i], slope[i] *= weight[start + i];
    double total = sum(ramp, size);
    if (q > 1 && total == total) total = maximum(ramp, share, share + size);
    values[item] = tau_max ? std::log(total * tau_relu / S) : total * tau_relu / S;
    if (!by_y) return;
    double to_weight = tau_max ? 1.0 / total : tau_relu / S, to_y = to_weight / tau_relu;
    for (Size i = 0; q > 1 && i < size; ++i) slope[i] *= share[i], ramp[i] *= share[i];
    for (Size i = 0; i < size; ++i) by_y[start + i] = slope[i] * to_y;
    for (Size i = 0; weight && i < size; ++i) by_log_weight[start + i] = ramp[i] * to_weight;
  }

  // Σ over samples of M (Σ w(log(M / x) / τ))^τ, where M is the true maximum; and its slopes by x.
  double maximum(const double* x, double* slopes, double* scratch) const {
    double *top = scratch, *total = top + S, *falls = total + S, *ties = falls + S;
    std::copy_n(x, S, top);
    std::fill(total, ties + S, 0.0);
    for (Size i = S; i < q * S; i += S) {
      for (Size s = 0; s < S; ++s) top[s] = at_least(top[s], x[i + s]);
    }
    for (Size i = 0; i < q * S; i += S) {
      for (Size s = 0; s < S; ++s) ties[s] += x[i + s] == top[s] ? 1.0 : 0.0;
    }
    for (Size i = 0; !tau_max && by_y && i < q * S; i += S) {
      for (Size s = 0; s < S; ++s) slopes[i + s] = (x[i + s] == top[s] ? 1.0 : 0.0) / ties[s];
    }
    if (!tau_max) return sum(top, S);
    double inverse_tau = 1.0 / tau_max;
    for (Size i = 0; i < q * S; i += S) {
      SIMD()
      for (Size s = 0; s < S; ++s) {
        Bell bell(logarithm(top[s] / x[i + s]) * inverse_tau);
        total[s] += bell.weight, falls[s] += bell.fall, slopes[i + s] = bell.fall;
      }
    }
    // The slopes of the logarithms sum to 1: what does not pass through the weights, passes through
    // M.
    SIMD()
    for (Size s = 0; s < S; ++s) {
      falls[s] = (total[s] - falls[s]) / ties[s];
      ties[s] = top[s] * exponential(tau_max * logarithm(total[s]));
      total[s] = ties[s] / total[s];
    }
    for (Size i = 0; by_y && i < q * S; i += S) {
      SIMD()
      for (Size s = 0; s < S; ++s) {
        double through_top = x[i + s] == top[s] ? falls[s] : 0.0;
        slopes[i + s] = (slopes[i + s] + through_top) * total[s] / x[i + s];
      }
    }
    return sum(ties, S);
  }
};

END_INLINED
