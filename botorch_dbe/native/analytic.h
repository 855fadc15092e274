// Analytic LogEI and its gradient. `acquisition/analytic.py` has the same as array code.
#pragma once
#include "vectors.h"

struct LogEI {
  double value, by_gain, by_sigma;

  // `gain` is the mean less the best value. With u = gain / σ and the Mills ratio M = Φ(u) / φ(u):
  //   EI = σ φ(u) t, where t = 1 + u M
  //   d log EI / d gain = M / (σ t)
  //   d log EI / dσ = 1 / (σ t)
  LogEI(double gain, double sigma) {
    double u = gain / sigma, capped = at_most(u, 25.0), square = capped * capped, t = 0.0, mills;
    if (u < -15.0) {  // There 1 + u M cancels, and its asymptotic series is exact.
      for (int k = 27; k > 0; k -= 2) t = k / square * (1.0 - t);
      mills = (t - 1.0) / u;
    } else {
      mills = 1.2533141373155003 * std::erfc(-0.7071067811865476 * capped) * std::exp(0.5 * square);
      t = 1.0 + capped * mills;
    }
    double scaled = sigma * at_least(u / 25.0, 1.0) * t;  // Beyond 25, EI is proportional to u.
    value = std::log(scaled) - 0.5 * square - 0.9189385332046728;
    by_gain = mills / scaled, by_sigma = 1.0 / scaled;
  }
};
