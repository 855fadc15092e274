// Sums of random Fourier features and their gradients. The twin is `gp/posterior/paths.py`.
#pragma once
#include "vectors.h"

BEGIN_INLINED

// With x = k π + r and |r| ≤ π / 2: (-1)^k times those of r, by Taylor's series.
inline void sine_and_cosine(double x, double& sine, double& cosine) {
  constexpr double shift = 0x1.8p52;  // Adding it leaves k in the last bits.
  double shifted = x * 0.3183098861837907 + shift, k = shifted - shift;
  double r = (x - k * 0x1.921fb544p+1) - k * 0x1.0b4611a626331p-33;
  double t = -r * r, t2 = t * t, t4 = t2 * t2;
  double odd_low = (1. / 6 + t * (1. / 120)) + t2 * (1. / 5040 + t * (1. / 362880));
  double odd_middle = (1. / 39916800 + t * (1. / 6227020800)) +
                      t2 * (1. / 1307674368000 + t * (1. / 355687428096000));
  double odd_high = 1. / 121645100408832000. + t * (1. / 51090942171709440000.);
  double even_low = (1. / 2 + t * (1. / 24)) + t2 * (1. / 720 + t * (1. / 40320));
  double even_middle =
      (1. / 3628800 + t * (1. / 479001600)) + t2 * (1. / 87178291200 + t * (1. / 20922789888000));
  double even_high = 1. / 6402373705728000. + t * (1. / 2432902008176640000.);
  double of_sine = r + r * t * (odd_low + t4 * (odd_middle + t4 * odd_high));
  double of_cosine = 1.0 + t * (even_low + t4 * (even_middle + t4 * even_high));
  std::uint64_t sign = bits_as<std::uint64_t>(shifted) << 63;
  sine = bits_as<double>(bits_as<std::uint64_t>(of_sine) ^ sign);
  cosine = bits_as<double>(bits_as<std::uint64_t>(of_cosine) ^ sign);
}

// f(z) = Σ amplitude cos(w z - phase), and df/dz = -Σ amplitude sin(w z - phase) w.
struct FourierSums {
  const double* frequencies;          // d x count
  const double *amplitudes, *phases;  // One row of `count` for each path.
  Size d, count;

  // `terms` is room for `count` numbers.
  double at(const double* z, Size path, double* gradient, double* terms) const {
    const Size n = count;
    const double *amplitude = amplitudes + path * n, *phase = phases + path * n;
    for (Size i = 0; i < n; ++i) terms[i] = -phase[i];
    for (Size j = 0; j < d; ++j) {
      const double *w = frequencies + j * n, coordinate = z[j];
      SIMD()
      for (Size i = 0; i < n; ++i) terms[i] += coordinate * w[i];
    }
    double value = 0.0;
    SIMD(reduction(+ : value))
    for (Size i = 0; i < n; ++i) {
      double sine, cosine;
      sine_and_cosine(terms[i], sine, cosine);
      value += amplitude[i] * cosine;
      terms[i] = -amplitude[i] * sine;
    }
    for (Size j = 0; j < d; ++j) gradient[j] = dot(terms, frequencies + j * n, n);
    return value;
  }
};

END_INLINED
