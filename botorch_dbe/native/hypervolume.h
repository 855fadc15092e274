// The hypervolume improvement of a q-batch's samples, by inclusion and exclusion, and its gradient.
// `acquisition/hypervolume.py` has the same as array code.
//
// A term is a subset of the points in one cell of one sample. Without smoothing its volume is a
// bound on itself and on every superset's, so terms far below the largest are never visited.
#pragma once
#include "utilities.h"

BEGIN_INLINED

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
  explicit Batch(const Hypervolume &given)
      : h(given),
        m(h.m),
        q(h.q),
        S(h.S),
        terms(h.C * S),
        scale(1.0 / h.tau_relu),
        bounds(q * terms),
        cell_bounds(q * h.C),
        tops(S),
        gains(std::max(kChunk + S, q) * m),
        slopes(gains.size()),
        shares(gains.size()),
        heights(kChunk + S),
        lows(heights.size()),
        volumes(heights.size()),
        softnesses(heights.size()),
        kept(heights.size()),
        samples(heights.size()),
        least((q + 1) * m),
        logs(q * m),
        falls(q * m) {}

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
  static constexpr Size kChunk = 128;  // Terms that are smoothed at a time, in the first cache.

  // Returns the largest bound, or NaN if there is one.
  double bound_single_points() {
    std::fill(tops.begin(), tops.end(), 0.0);
    for (Size i = 0; i < q; ++i) {
      for (Size cell = 0; cell < h.C; ++cell) {
        double *bound = &bounds[i * terms + cell * S], *top = tops.data();
        for (Size s = 0; s < S; ++s) bound[s] = weight ? weight[i * S + s] : 1.0;
        for (Size j = 0; j < m; ++j) {
          Size start = j * terms + cell * S;
          multiply_by_side(y + (j * q + i) * S, h.lower + start, h.sides + start, bound);
        }
        SIMD()
        for (Size s = 0; s < S; ++s) top[s] = at_least(top[s], bound[s]);
        cell_bounds[i * h.C + cell] = sum(bound, S);
      }
    }
    if (std::isnan(sum(cell_bounds.data(), q * h.C))) return kNaN;
    return *std::max_element(tops.begin(), tops.end());
  }

  // bound *= min(gain, side), for one cell and objective. The loop is `ramp_of` without its slope
  // and without the bend near 0, where few gains lie.
  void multiply_by_side(const double *own, const double *low, const double *side, double *bound) {
    const double tail = h.tau_max ? 0.1 : 0.0, unit = scale;
    double bending = 0.0, *gain = gains.data();
    SIMD(reduction(+ : bending))
    for (Size s = 0; s < S; ++s) {
      double z = (own[s] - low[s]) * unit, spread = 1.0 + z * z;
      gain[s] = at_least(z, 0.0) + tail / spread;
      bending += spread < 1601.0 ? 1.0 : 0.0;
    }
    if (tail && bending) fat_ramp(own, low, scale, gain, slopes.data(), S);
    SIMD()
    for (Size s = 0; s < S; ++s) bound[s] *= at_most(gain[s], side[s]);
  }

  // The fat minimum of a gain and a side is the true one times (1 + w)^-τ. Multiplies `softness` by
  // 1 + w, and returns the slope of the minimum's logarithm by the gain's.
  static double soften(double log_ratio, double tau, double &softness) {
    Bell bell(std::abs(log_ratio) * (1.0 / tau));
    softness *= 1.0 + bell.weight;
    return std::abs((log_ratio < 0.0 ? 1.0 : 0.0) - bell.fall / (1.0 + bell.weight));
  }

  // Most terms are those of one point. They are gathered, so that their smoothing runs on vectors.
  void add_single_point(Size i) {
    const double *bound = &bounds[i * terms], lowest = floor;
    Size count = 0, *found = kept.data();
    for (Size cell = 0; cell < h.C; ++cell) {
      if (!(cell_bounds[i * h.C + cell] > lowest)) continue;
      Size before = count, start = cell * S, end = start + S;
      for (Size term = start; term < end; ++term)
        found[count] = term, count += bound[term] > lowest;
      for (Size k = before; k < count; ++k) samples[k] = found[k] - start;
      if (count >= kChunk) add_kept(i, count), count = 0;
    }
    add_kept(i, count);
  }

  void add_kept(Size i, Size count) {
    const double tau = h.tau_max;
    double *volume = volumes.data(), *softness = softnesses.data();
    std::fill_n(softness, count, 1.0);
    for (Size j = 0; j < m; ++j) {
      const double *own = y + (j * q + i) * S, *low = h.lower + j * terms;
      const double *side = h.sides + j * terms;
      double *gain = &gains[j * count], *slope = &slopes[j * count], *share = &shares[j * count];
      for (Size k = 0; k < count; ++k) {
        heights[k] = own[samples[k]], lows[k] = low[kept[k]], share[k] = side[kept[k]];
      }
      ramp_of(tau, heights.data(), lows.data(), scale, gain, slope, count);
      if (tau) {
        SIMD()
        for (Size k = 0; k < count; ++k) share[k] = logarithm(gain[k] / share[k]);
        SIMD()
        for (Size k = 0; k < count; ++k) share[k] = soften(share[k], tau, softness[k]);
      } else {
        for (Size k = 0; k < count; ++k) share[k] = gain[k] < share[k] ? 1.0 : 0.0;
      }
    }
    for (Size k = 0; k < count; ++k) volume[k] = bounds[i * terms + kept[k]];
    if (tau) {
      SIMD()
      for (Size k = 0; k < count; ++k) softness[k] = logarithm(softness[k]);
      SIMD()
      for (Size k = 0; k < count; ++k) volume[k] *= exponential(-tau * softness[k]);
    }
    total += sum(volume, count);
    for (Size k = 0; by_log_weight && k < count; ++k)
      by_log_weight[i * S + samples[k]] += volume[k];
    for (Size j = 0; by_y && j < m; ++j) {
      // by_y += volume share (d gain / dy) / gain
      double *by = &shares[j * count], *to = by_y + (j * q + i) * S;
      const double *gain = &gains[j * count], *slope = &slopes[j * count];
      SIMD()
      for (Size k = 0; k < count; ++k) by[k] = volume[k] * by[k] * slope[k] / gain[k];
      for (Size k = 0; k < count; ++k) to[samples[k]] += by[k];
    }
  }

  // From here on, `gains` and `slopes` are q x m, for one term.
  void add_overlaps(Size term) {
    present.clear();
    for (Size i = 0; i < q; ++i) {
      if (bounds[i * terms + term] > floor) present.push_back(i);
    }
    if (present.size() < 2) return;
    for (Size j = 0, s = term % S; j < m; ++j) {
      least[j] = h.sides[j * terms + term];
      for (Size i : present) {
        const double *own = y + (j * q + i) * S + s, *low = h.lower + j * terms + term;
        ramp_of(h.tau_max, own, low, scale, &gains[i * m + j], &slopes[i * m + j], 1);
        logs[i * m + j] = logarithm(gains[i * m + j] / least[j]);
      }
    }
    extend(term, 0, 1.0);
  }

  // Visits the supersets of `subset` among `present[from:]`. `least` has a row for each depth.
  void extend(Size term, std::size_t from, double feasible) {
    const double *outer = &least[subset.size() * m];
    double *inner = &least[(subset.size() + 1) * m];
    for (std::size_t next = from; next < present.size(); ++next) {
      Size i = present[next];
      double jointly = weight ? feasible * weight[i * S + term % S] : 1.0, bound = jointly;
      for (Size j = 0; j < m; ++j) bound *= inner[j] = at_most(outer[j], gains[i * m + j]);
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
        double by_log_gain = volume * shares[j] * falls[i * m + j];
        by_y[(j * q + i) * S + s] += by_log_gain * slopes[i * m + j] / gains[i * m + j];
      }
    }
  }

  const Hypervolume &h;
  Size m, q, S, terms;
  double scale;
  Doubles bounds, cell_bounds, tops;  // Of each term, their sums by cell, their maxima by sample.
  Doubles gains, slopes, shares;      // m rows, for the kept terms.
  Doubles heights, lows, volumes, softnesses;
  std::vector<Size> kept, samples, present, subset;
  Doubles least, logs, falls;  // `logs` are those of the gains over the cell's sides.
  const double *y = nullptr, *weight = nullptr;
  double *by_y = nullptr, *by_log_weight = nullptr, total = 0.0, floor = 0.0;
};

inline void Hypervolume::operator()(Size first, Size last) const {
  Batch batch(*this);
  for (Size item = first; item < last; ++item) batch.evaluate(item);
}

END_INLINED
