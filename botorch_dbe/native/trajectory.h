// One transition of the No-U-Turn sampler. Its twin, `engine/nuts/trajectory.py`, has the formulas.
#pragma once
#include <functional>
#include <optional>
#include <utility>

#include "log_density.h"

// SplitMix64, which gives the same numbers on every platform and in Python.
class Uniforms {
 public:
  explicit Uniforms(std::uint64_t seed) : state_(seed) {}

  double next() {
    std::uint64_t z = state_ += 0x9e3779b97f4a7c15;
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
    z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
    return double((z ^ (z >> 31)) >> 11) * 0x1p-53;
  }

 private:
  std::uint64_t state_;
};

struct ChainPoint {
  Doubles position, gradient;
  double log_density;
};

class Trajectory {
 public:
  Size steps = 0;           // The leapfrog steps so far.
  double acceptance = 0.0;  // The sum of their acceptance probabilities.
  bool diverged = false;

  // `root` is the lower Cholesky root of the inverse mass matrix. `before_step` may throw.
  Trajectory(LogDensity& density, const double* root, std::uint64_t seed,
             std::function<void()> before_step)
      : density_(density),
        size_(density.size()),
        root_(root),
        uniforms_(seed),
        before_step_(std::move(before_step)) {}

  // Doubles the trajectory until it turns or diverges, and returns one of its points.
  ChainPoint draw(const ChainPoint& start, const Doubles& momentum, double step, Size max_depth) {
    End ends[2] = {{start, momentum}, {start, momentum}};
    start_energy_ = energy(ends[0]);
    Tree whole{start, 0.0, momentum, momentum};
    for (Size depth = 0; depth < max_depth; ++depth) {
      bool forward = uniforms_.next() < 0.5;
      std::optional<Tree> added = grow(ends[forward], forward ? step : -step, depth);
      if (!added) break;
      if (accepts(added->log_weight - whole.log_weight)) whole.proposal = added->proposal;
      absorb(whole, *added);
      if (turns(whole.momentum_sum, ends[0].momentum, ends[1].momentum)) break;
    }
    return whole.proposal;
  }

 private:
  static constexpr double kMaxEnergyError = 1000.0;

  struct End {
    ChainPoint point;
    Doubles momentum;
  };

  struct Tree {
    ChainPoint proposal;
    double log_weight;
    Doubles first_momentum, momentum_sum;
  };

  // Moves `end` by 2^depth steps. There is no tree if any part of it turns or diverges.
  std::optional<Tree> grow(End& end, double step, Size depth) {
    if (depth == 0) return leaf(end, step);
    std::optional<Tree> tree = grow(end, step, depth - 1);
    if (!tree) return std::nullopt;
    std::optional<Tree> second = grow(end, step, depth - 1);
    if (!second) return std::nullopt;
    absorb(*tree, *second);
    if (accepts(second->log_weight - tree->log_weight)) {
      tree->proposal = std::move(second->proposal);
    }
    if (turns(tree->momentum_sum, tree->first_momentum, end.momentum)) return std::nullopt;
    return tree;
  }

  std::optional<Tree> leaf(End& end, double step) {
    before_step_();
    leapfrog(end, step);
    ++steps;
    double error = energy(end) - start_energy_;
    if (!std::isfinite(error) || error > kMaxEnergyError) {
      diverged = true;
      return std::nullopt;
    }
    acceptance += std::exp(std::min(-error, 0.0));
    return Tree{end.point, -error, end.momentum, end.momentum};
  }

  void leapfrog(End& end, double step) {
    ChainPoint& point = end.point;
    kick(end, step / 2);
    for (Size i = 0; i < size_; ++i) {
      point.position[i] += step * dot(root_ + i * size_, end.momentum.data(), i + 1);
    }
    point.log_density = density_(point.position.data(), point.gradient.data());
    kick(end, step / 2);
  }

  // p += step Lᵀ ∇
  void kick(End& end, double step) const {
    double* momentum = end.momentum.data();
    for (Size i = 0; i < size_; ++i) {
      const double *row = root_ + i * size_, factor = step * end.point.gradient[i];
      for (Size j = 0; j <= i; ++j) momentum[j] += factor * row[j];
    }
  }

  double energy(const End& end) const {
    return dot(end.momentum.data(), end.momentum.data(), size_) / 2 - end.point.log_density;
  }

  bool accepts(double log_probability) {
    return uniforms_.next() < std::exp(std::min(log_probability, 0.0));
  }

  void absorb(Tree& tree, const Tree& other) const {
    double gap = std::abs(tree.log_weight - other.log_weight);
    tree.log_weight = std::max(tree.log_weight, other.log_weight) + std::log1p(std::exp(-gap));
    for (Size i = 0; i < size_; ++i) tree.momentum_sum[i] += other.momentum_sum[i];
  }

  bool turns(const Doubles& momentum_sum, const Doubles& first, const Doubles& last) const {
    double along_first = 0.0, along_last = 0.0;
    for (Size i = 0; i < size_; ++i) {
      double span = momentum_sum[i] - (first[i] + last[i]) / 2;
      along_first += span * first[i];
      along_last += span * last[i];
    }
    return along_first <= 0.0 || along_last <= 0.0;
  }

  LogDensity& density_;
  Size size_;
  const double* root_;
  Uniforms uniforms_;
  std::function<void()> before_step_;
  double start_energy_ = 0.0;
};
