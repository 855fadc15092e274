// The hypervolume improvement of a q-batch's samples, by inclusion and exclusion, and its gradient.
// `acquisition/hypervolume/volumes.py` has the same as array code.
//
// A term is a subset of the points in one cell of one sample. Without smoothing its volume is a
// bound on itself and on every superset's, so terms far below the largest are never visited.
#pragma once
#include "utilities.h"

// The arguments of one call: b q-batches, m objectives, C cells and S samples. `y` has the samples,
// and `weight` their feasibility. `values`, `by_y` and `by_log_weight` receive the results.
struct Hypervolume {
  const double *y, *weight;     // b x m x q x S, and b x q x S or null
  const double *lower, *sides;  // m x C x S. Sides are in units of `tau_relu`.
  double tau_relu, tau_max;     // A `tau_max` of 0 turns all smoothing off.
  double *values, *by_y, *by_log_weight;
  Size m, q, C, S;

  void operator()(Size first, Size last) const;
};

// The working memory for one q-batch at a time. A gain is the height of a point above the lower
// corner of a cell, in one objective.
class Batch {
 public:
  explicit Batch(const Hypervolume& given)
      : h(given),
        m(h.m),
        q(h.q),
        S(h.S),
        terms(h.C * S),
        gains(q * m * terms),
        slopes(gains.size()),
        bounds(q * terms),
        kept(terms + 1),
        least((q + 1) * m),
        logs(q * m),
        falls(q * m),
        shares(m) {}

  void evaluate(Size item) {
    y = h.y + item * m * q * S;
    weight = h.weight ? h.weight + item * q * S : nullptr;
    by_y = h.by_y ? h.by_y + item * m * q * S : nullptr;
    by_log_weight = by_y && weight ? h.by_log_weight + item * q * S : nullptr;
    if (by_y) std::fill_n(by_y, m * q * S, 0.0);
    if (by_log_weight) std::fill_n(by_log_weight, q * S, 0.0);
    total = 0.0, floor = 1e-16 * bound_single_points();
    for (Size i = 0; i < q; ++i) add_single_point(i);
    for (Size term = 0; q > 1 && term < terms; ++term) add_overlaps(term);
    h.values[item] = floor == floor ? total : kNaN;
  }

 private:
  Size at(Size point, Size objective) const { return (point * m + objective) * terms; }

  // Returns the largest bound, or NaN if there is one.
  double bound_single_points() {
    double top = 0.0, all = 0.0, scale = 1.0 / h.tau_relu;
    for (Size i = 0; i < q; ++i) {
      for (Size start = 0; start < terms; start += S) {
        double* bound = &bounds[i * terms + start];
        for (Size s = 0; s < S; ++s) bound[s] = weight ? weight[i * S + s] : 1.0;
        for (Size j = 0; j < m; ++j) {
          const double *own = y + (j * q + i) * S, *low = h.lower + j * terms + start;
          const double* side = h.sides + j * terms + start;
          double *gain = &gains[at(i, j) + start], *slope = &slopes[at(i, j) + start];
          ramp_of(h.tau_max, own, low, scale, gain, slope, S);
          for (Size s = 0; s < S; ++s) bound[s] *= at_most(gain[s], side[s]);
        }
        SIMD(reduction(max : top) reduction(+ : all))
        for (Size s = 0; s < S; ++s) top = top > bound[s] ? top : bound[s], all += bound[s];
      }
    }
    return all == all ? top : kNaN;
  }

  // The fat minimum of a gain and a side is the true one times (1 + w)^-τ. Multiplies `softness` by
  // 1 + w, and returns the slope of the minimum's logarithm by the gain's.
  static double soften(double log_ratio, double tau, double& softness) {
    Bell bell(std::abs(log_ratio) * (1.0 / tau));
    softness *= 1.0 + bell.weight;
    return std::abs((log_ratio < 0.0 ? 1.0 : 0.0) - bell.fall / (1.0 + bell.weight));
  }

  // Most terms are those of one point. They are gathered, so that their smoothing runs on vectors.
  void add_single_point(Size i) {
    const double *bound = &bounds[i * terms], tau = h.tau_max;
    Size count = 0;
    for (Size term = 0; term < terms; ++term) kept[count] = term, count += bound[term] > floor;
    gathered.resize(std::max<Size>(gathered.size(), (m + 1) * count + 1));
    double* volume = &gathered[m * count];
    std::fill_n(volume, count, 1.0);
    for (Size j = 0; j < m; ++j) {
      double* share = &gathered[j * count];
      const double *gain = &gains[at(i, j)], *side = h.sides + j * terms;
      for (Size k = 0; k < count; ++k) share[k] = gain[kept[k]] / side[kept[k]];
      for (Size k = 0; !tau && k < count; ++k) share[k] = share[k] < 1.0 ? 1.0 : 0.0;
      if (!tau) continue;
      SIMD()
      for (Size k = 0; k < count; ++k) share[k] = soften(logarithm(share[k]), tau, volume[k]);
    }
    SIMD()
    for (Size k = 0; k < count; ++k) volume[k] = exponential(-tau * logarithm(volume[k]));
    for (Size k = 0; k < count; ++k) volume[k] *= bound[kept[k]];
    total += sum(volume, count);
    for (Size k = 0, start = 0; by_y && k < count; ++k) {
      while (kept[k] >= start + S) start += S;
      Size term = kept[k], s = term - start;
      if (by_log_weight) by_log_weight[i * S + s] += volume[k];
      for (Size j = 0; j < m; ++j) add_gradient(i, j, term, s, volume[k] * gathered[j * count + k]);
    }
  }

  // by_y += by_log_gain (d gain / dy) / gain
  void add_gradient(Size i, Size j, Size term, Size s, double by_log_gain) {
    by_y[(j * q + i) * S + s] += by_log_gain * slopes[at(i, j) + term] / gains[at(i, j) + term];
  }

  void add_overlaps(Size term) {
    present.clear();
    for (Size i = 0; i < q; ++i) {
      if (bounds[i * terms + term] > floor) present.push_back(i);
    }
    if (present.size() < 2) return;
    for (Size j = 0; j < m; ++j) {
      least[j] = h.sides[j * terms + term];
      for (Size i : present) logs[i * m + j] = logarithm(gains[at(i, j) + term] / least[j]);
    }
    extend(term, 0, 1.0);
  }

  // Visits the supersets of `subset` among `present[from:]`. `least` has a row for each depth.
  void extend(Size term, std::size_t from, double feasible) {
    const double* outer = &least[subset.size() * m];
    double* inner = &least[(subset.size() + 1) * m];
    for (std::size_t next = from; next < present.size(); ++next) {
      Size i = present[next];
      double jointly = weight ? feasible * weight[i * S + term % S] : 1.0, bound = jointly;
      for (Size j = 0; j < m; ++j) bound *= inner[j] = at_most(outer[j], gains[at(i, j) + term]);
      if (!(bound > floor)) continue;
      subset.push_back(i);
      if (subset.size() > 1) add_subset(term, subset.size() % 2 ? bound : -bound);
      extend(term, next + 1, jointly);
      subset.pop_back();
    }
  }

  void add_subset(Size term, double bound) {
    double tau = h.tau_max, softness = 1.0, lowered = 0.0;
    for (Size j = 0; j < m; ++j) {
      Size best = subset[0];
      for (Size i : subset) best = logs[i * m + j] < logs[best * m + j] ? i : best;
      double low = logs[best * m + j], weights = 0.0, rest = 0.0, ties = 0.0;
      for (Size i : subset) {
        Bell bell(tau ? (logs[i * m + j] - low) / tau : 0.0);
        weights += bell.weight, rest += bell.weight - bell.fall, falls[i * m + j] = bell.fall;
        ties += logs[i * m + j] == low;
      }
      if (!tau) {
        for (Size i : subset) falls[i * m + j] = i == best;
        shares[j] = low < 0.0;
        continue;
      }
      for (Size i : subset) falls[i * m + j] += logs[i * m + j] == low ? rest / ties : 0.0;
      double smooth = low - tau * logarithm(weights);
      shares[j] = soften(smooth, tau, softness) / weights;
      lowered += at_most(smooth, 0.0) - at_most(low, 0.0);
    }
    double volume = tau ? bound * exponential(lowered - tau * logarithm(softness)) : bound;
    total += volume;
    if (!by_y) return;
    Size s = term % S;
    for (Size i : subset) {
      if (by_log_weight) by_log_weight[i * S + s] += volume;
      for (Size j = 0; j < m; ++j) {
        add_gradient(i, j, term, s, volume * shares[j] * falls[i * m + j]);
      }
    }
  }

  const Hypervolume& h;
  Size m, q, S, terms;
  Doubles gains, slopes, bounds, gathered;
  std::vector<Size> kept, present, subset;
  Doubles least, logs, falls, shares;  // `logs` are those of the gains over the cell's sides.
  const double *y = nullptr, *weight = nullptr;
  double *by_y = nullptr, *by_log_weight = nullptr, total = 0.0, floor = 0.0;
};

inline void Hypervolume::operator()(Size first, Size last) const {
  Batch batch(*this);
  for (Size item = first; item < last; ++item) batch.evaluate(item);
}
