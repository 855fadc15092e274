// The arguments that describe a stationary kernel.
#pragma once
#include "arguments.h"
#include "kernels.h"

inline KernelRows read_rows(Arguments& a) {
  const double *points = a.input("points", "bqd"), *inputs = a.input("inputs", "nd");
  const double* scale = a.input("scale", "d");
  return {points, inputs, scale, a['q'], a['d'], a['n'], 0};
}

inline Size read_radial(Arguments& a) {
  Size radial = a.integer();
  a.require(kRBF <= radial && radial <= kMatern52, "`radial` is unknown");
  return radial;
}
