"""The usual source of starts, our counterpart of BoTorch's `gen_batch_initial_conditions`."""

from typing import Any

import numpy as np
import torch
from botorch.exceptions.warnings import BadInitialCandidatesWarning
from botorch.optim import initializers

from botorch_dbe.argument_checks import require_memory
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.driver import BYTES_PER_RESTART
from botorch_dbe.errors import NothingFiniteError, warn
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.randomness import Randomness
from botorch_dbe.pipeline.restarts import Points
from botorch_dbe.pipeline.starts.raw_samples import RawSampler, require_samples_fit
from botorch_dbe.space.fixed_features import FixedFeatures

_MAX_DRAWS = 4  # Ever larger, while the values are all alike or too few are finite.


def sampled_starts(
    call: Arguments,
    evaluation: Evaluation,
    level: FixedFeatures,
    deadline: Deadline,
    appended: np.ndarray | None = None,
) -> Points:
    """Draws raw samples, evaluates them, and chooses `level.num_new_starts` starts among them.

    The `k x d` points `appended` follow the q points of every sample.
    """
    assert call.raw_samples is not None
    acqf, given = evaluation.acqf, call.options.given
    check_sizes(call, level)
    sampler = RawSampler(evaluation.info, call)
    starts = None
    for draw in range(_MAX_DRAWS):
        attempt = draw + call.is_retry * _MAX_DRAWS
        X = sampler.draw(level, (draw + 1) * call.raw_samples, attempt, deadline)
        if appended is not None:
            X = np.concatenate([X, np.broadcast_to(appended, (len(X), *appended.shape))], 1)
        values = evaluation.scores(X, deadline, until_finite=True)
        finite = np.flatnonzero(np.isfinite(values))
        if not len(finite):
            continue
        nonnegative = _nonnegative(acqf, given, values[finite])
        chosen, informative = select(
            values[finite],
            level.num_new_starts,
            given,
            nonnegative,
            call.randomness,
            evaluation.info.dtype,
        )
        starts = Points.of(level, X[finite[chosen]], values[finite[chosen]])
        if deadline.passed or (informative and len(finite) >= level.num_new_starts):
            break
    if starts is None:
        raise NothingFiniteError(
            "`acq_function` is not finite at any raw sample: every value is NaN or infinite, or "
            "raised a numerical error. Check the model and `bounds`, or pass starts at which it is "
            "finite in `batch_initial_conditions`."
        )
    if not informative and not deadline.passed:
        remedy = "Check the model and `bounds`."
        if nonnegative or starts.values.max() >= 0:
            remedy = "A logarithmic form, such as LogEI for EI, often does."
        warn(
            "`acq_function` does not tell the raw samples apart, so the starts are random. "
            + remedy,
            BadInitialCandidatesWarning,
        )
    return starts


def check_sizes(call: Arguments, level: FixedFeatures) -> None:
    """Refuses more restarts than raw samples, and more of either than can fit in memory."""
    samples = (call.raw_samples or 0) * (2 if call.options.given.get("sample_around_best") else 1)
    if level.num_new_starts > samples:
        raise RuntimeError(
            f"`num_restarts` needs {level.num_new_starts} starts, but `raw_samples` is "
            f"{call.raw_samples}. Pass at least as many raw samples as restarts."
        )
    require_samples_fit(call, call.raw_samples or 0)
    if call.gen_candidates is None:
        require_memory("num_restarts", level.num_new_starts * BYTES_PER_RESTART)


def _nonnegative(acqf: Any, options: dict[str, Any], values: np.ndarray) -> bool:
    """Whether to choose among positive values only.

    `options['nonnegative']` is ignored if the values refute it: Optuna sets it for log functions.
    """
    refuted = values.min() < 0 and values.max() <= 0
    return initializers.is_nonnegative(acqf) or (bool(options.get("nonnegative")) and not refuted)


def select(
    values: np.ndarray,
    n: int,
    options: dict[str, Any],
    nonnegative: bool,
    randomness: Randomness,
    dtype: torch.dtype,
) -> tuple[np.ndarray, bool]:
    """Chooses `n` of the finite `values`. A draw with weights exp(eta logit) includes the best.

    With the same random numbers the choice is that of BoTorch's `initialize_q_batch`,
    `initialize_q_batch_nonneg` or `initialize_q_batch_topn`.

    Returns:
        Their indices, and whether the values told the samples apart. If not, the choice is uniform.
    """
    if len(values) <= n:
        return np.resize(np.arange(len(values)), n), True
    nonnegative = nonnegative and not options.get("topn")
    if values.max() <= (0.0 if nonnegative else values.min()):
        return randomness.permutation(len(values))[:n], False
    if options.get("topn"):
        keys = -values if options.get("largest", True) else values
        return np.argsort(keys, kind="stable")[:n], True

    if nonnegative:
        positive = values > 0
        if positive.sum() < n:
            others = np.flatnonzero(~positive)
            added = randomness.permutation(len(others))[: n - positive.sum()]
            positive[others[added]] = True
            return np.flatnonzero(positive), True
        # logit = value / max - 1, among the values of at least alpha max.
        alpha = options.get("alpha", 1e-4)
        while np.count_nonzero(values >= alpha * values.max()) < n:
            alpha *= 0.1
        pool = np.flatnonzero(values >= alpha * values.max())
        logits = values[pool] / values.max() - 1.0
    else:
        # logit = (value - max) / std, without the division if std is negligible.
        size = np.abs(values).max()
        scaled = values / size  # The squares could overflow.
        std = scaled.std(ddof=1)
        factor = 1.0 / std if std * size >= 1e-9 else size
        pool = np.arange(len(values))
        logits = (scaled - scaled.max()) * factor
    eta = options.get("eta", 1.0)
    weights = torch.from_numpy(np.exp(eta * logits)).to(dtype).clamp_min(torch.finfo(dtype).tiny)
    chosen = pool[torch.multinomial(weights, n, generator=randomness.generator).numpy()]
    if values.argmax() not in chosen:
        chosen[-1] = values.argmax()
    return chosen, True
