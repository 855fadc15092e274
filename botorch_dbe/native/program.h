// A log density as a straight-line program, run forward for its value and backward for its
// gradient. `gp/density/program.py` builds it, and `gp/density/density.py` has it as array code.
#pragma once
#include <stdexcept>

#include "operations.h"

BEGIN_INLINED

// It serves a batch of densities that differ in their constants, one at a time.
class Program {
 public:
  // A row of the table of steps has the operation, the result's rows and columns, three earlier
  // steps as operands, an option, and the start and length of the step's part of `data`.
  // The option is a variable's place in x, a radial function, or whether to leave one out.
  // The data are a constant's entries, the indices to gather, or the jitters to try.
  static constexpr Size kFields = 9;

  double largest_jitter = 0.0;  // Of all evaluations; inf if none was enough.

  // `data` is batch x length. Indices and jitters are those of its first row.
  Program(const double* table, Size count, const double* data, Size batch, Size length,
          Size variables, Size threads)
      : steps_(count),
        data_(data, data + batch * length),
        length_(length),
        variables_(variables),
        threads_(threads) {
    require(variables > 0, "`size` must be positive");
    Size entries = 0;
    for (Size i = 0; i < count; ++i) {
      read(i, table + i * kFields);
      require(fits(steps_[i]), "a step does not fit its operands");
      if (steps_[i].operation != kConstant) entries += steps_[i].out.size();
    }
    require(steps_.back().out.size() == 1, "the last step must give one number");
    values_.resize(entries), gradients_.resize(entries);
    entries = 0;
    for (Step& step : steps_) {
      if (step.operation == kConstant) continue;
      step.out.value = &values_[entries], step.out.by = &gradients_[entries];
      entries += step.out.size();
      step.scratch.resize(room(step));
    }
  }
  Program(const Program&) = delete;

  Size size() const { return variables_; }

  // `gradient` may be null, if the value alone is wanted.
  double evaluate(Size member, const double* x, double* gradient) {
    for (Step& step : steps_) {
      if (step.operation == kConstant) step.out.value = step.data + member * length_;
    }
    auto both_ways = [&](Size, Size) {
      for (Step& step : steps_) forward(step, x, gradient != nullptr);
      if (!gradient) return;
      std::fill(gradients_.begin(), gradients_.end(), 0.0);
      std::fill_n(gradient, variables_, 0.0);
      if (double* by = steps_.back().out.by) *by = 1.0;
      for (auto step = steps_.rbegin(); step != steps_.rend(); ++step) backward(*step, gradient);
    };
    run_items(both_ways, 0, 1);
    return *steps_.back().out.value;
  }

 private:
  struct Step {
    Size operation, option;
    Matrix out;
    const Matrix *x, *y, *z;  // The operands.
    double* data;
    Size length;  // Of its data.
    Doubles scratch;
  };

  static void require(bool holds, const char* what) {
    if (!holds) throw std::invalid_argument(what);
  }

  static bool is_index(double x, double end) { return x >= 0 && x < end && x == std::floor(x); }

  void read(Size i, const double* row) {
    auto field = [row](Size k, Size end) {
      require(is_index(row[k], double(end)), "a field of a step is out of range");
      return Size(row[k]);
    };
    constexpr Size kMost = Size(1) << 30;
    Step& step = steps_[i];
    step.operation = field(0, kEvidence + 1), step.option = field(6, kMost);
    step.out.rows = field(1, kMost), step.out.columns = field(2, kMost);
    require(is_index(row[1] * row[2] - 1, kMost), "a step's result is empty or too large");
    Size earlier = step.operation > kConstant ? i : 1;
    step.x = &steps_[field(3, earlier)].out;
    step.y = &steps_[field(4, earlier)].out;
    step.z = &steps_[field(5, earlier)].out;
    Size start = field(7, length_ + 1);
    step.data = data_.data() + start, step.length = field(8, length_ - start + 1);
  }

  bool fits(const Step& step) const {
    const Matrix &out = step.out, &x = *step.x, &y = *step.y;
    auto is = [&](Size rows, Size columns) { return out.rows == rows && out.columns == columns; };
    auto broadcasts = [&](const Matrix& one) {
      return (one.rows == 1 || one.rows == out.rows) &&
             (one.columns == 1 || one.columns == out.columns);
    };
    auto is_entry = [&](double index) { return is_index(index, double(x.size())); };
    bool fills = step.length == out.size();
    switch (step.operation) {
      case kVariable:
        return step.option + out.size() <= variables_;
      case kConstant:
        return fills;
      case kAdd:
      case kMultiply:
        return is(std::max(x.rows, y.rows), std::max(x.columns, y.columns)) && broadcasts(x) &&
               broadcasts(y);
      case kTotal:
        return is(1, 1);
      case kGather:
        return fills && std::all_of(step.data, step.data + step.length, is_entry);
      case kInner:
        return is(x.rows, y.rows) && x.columns == y.columns;
      case kStationary:
        return is(x.rows, x.rows) && step.option <= kMatern52;
      case kEvidence:
        return is(1, 1) && x.rows == x.columns && (y.size() == 1 || y.size() == x.rows) &&
               step.z->size() == x.rows;
      default:
        return is(x.rows, x.columns);
    }
  }

  static Size room(const Step& step) {
    if (step.operation == kInner) return step.y->size();
    if (step.operation == kStationary) return StationaryGram::room(*step.x);
    return step.operation == kEvidence ? GaussianDensity::room(*step.x, step.option) : 0;
  }

  void forward(Step& step, const double* variables, bool for_pullback) {
    const Matrix &out = step.out, &x = *step.x, &y = *step.y;
    double* scratch = step.scratch.data();
    switch (step.operation) {
      case kVariable:
        return void(std::copy_n(variables + step.option, out.size(), out.value));
      case kAdd:
        return combine(out, x, y, [](double a, double b) { return a + b; });
      case kMultiply:
        return combine(out, x, y, [](double a, double b) { return a * b; });
      case kReciprocal:
        return map(out, x, [](double a) { return 1.0 / a; });
      case kExp:
        return map(out, x, [](double a) { return exponential(a); });
      case kLog:
        return map(out, x, [](double a) { return a < 0.0 ? kNaN : logarithm(a); });
      case kSoftplus:  // Not by `map`, whose loop has to be vectorized.
        return void(std::transform(x.value, x.value + out.size(), out.value, softplus));
      case kSigmoid:
        return map(out, x, [](double a) { return logistic(a); });
      case kTotal:
        return void(*out.value = sum(x.value, x.size()));
      case kGather:
        for (Size i = 0; i < out.size(); ++i) out.value[i] = x.value[Size(step.data[i])];
        return;
      case kInner:
        return inner(out, x, y, scratch);
      case kStationary:
        return StationaryGram{out, x, step.option, scratch}.forward(threads_);
      case kEvidence:
        double jitter = GaussianDensity{out, x, y, *step.z, step.option > 0, scratch}.forward(
            step.data, step.length, for_pullback, threads_);
        largest_jitter = std::max(largest_jitter, jitter);
    }
  }

  void backward(Step& step, double* gradient) const {
    const Matrix &out = step.out, &x = *step.x, &y = *step.y;
    double *scratch = step.scratch.data(), unit = 1.0;
    const Matrix one{1, 1, &unit};
    switch (step.operation) {
      case kVariable:
        return add_scaled(gradient + step.option, 1.0, out.by, out.size());
      case kAdd:
        return pull_product(out, x, one), pull_product(out, y, one);
      case kMultiply:
        return pull_product(out, x, y), pull_product(out, y, x);
      case kInner:
        return pull_inner(out, x, y, scratch);
      case kEvidence:
        return GaussianDensity{out, x, y, *step.z, step.option > 0, scratch}.pullback();
    }
    if (!x.by) return;  // The rest have one operand.
    switch (step.operation) {
      case kReciprocal:
        return pull_map(out, x, [](double, double v) { return -v * v; });
      case kExp:
        return pull_map(out, x, [](double, double v) { return v; });
      case kLog:
        return pull_map(out, x, [](double a, double) { return 1.0 / a; });
      case kSoftplus:
        return pull_map(out, x, [](double a, double) { return logistic(a); });
      case kSigmoid:
        return pull_map(out, x, [](double, double v) { return v * (1.0 - v); });
      case kTotal:
        for (Size i = 0; i < x.size(); ++i) x.by[i] += *out.by;
        return;
      case kGather:
        for (Size i = 0; i < out.size(); ++i) x.by[Size(step.data[i])] += out.by[i];
        return;
      case kStationary:
        return StationaryGram{out, x, step.option, scratch}.pullback(threads_);
    }
  }

  std::vector<Step> steps_;
  Doubles data_;
  Size length_, variables_, threads_;
  Doubles values_, gradients_;  // Of all steps but the constants.
};

END_INLINED
