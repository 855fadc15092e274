// What a sampler needs of its target. Python holds one in a capsule with the name `kLogDensity`.
#pragma once
#include "vectors.h"

inline constexpr char kLogDensity[] = "botorch_dbe.log_density";

struct LogDensity {
  virtual ~LogDensity() = default;
  virtual Size size() const = 0;

  // The log density at x, and its gradient unless that is null. It is NaN or -inf where there is
  // none. It needs no GIL, and one object serves one thread at a time.
  virtual double operator()(const double* x, double* gradient) = 0;
};
