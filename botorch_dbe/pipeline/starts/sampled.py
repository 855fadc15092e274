"""The usual source of starts, our counterpart of BoTorch's `gen_batch_initial_conditions`."""

from typing import Any

import numpy as np
from botorch.exceptions.warnings import BadInitialCandidatesWarning
from botorch.optim import initializers

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.errors import NothingFiniteError, warn
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.restarts import Restarts
from botorch_dbe.pipeline.starts.raw_samples import RawSampler
from botorch_dbe.pipeline.starts.selection import select
from botorch_dbe.space.fixed_features import Level

_MOST_DRAWS = 4  # Ever larger, while the values are all alike or too few are finite.


def sampled_starts(
    call: Arguments,
    evaluation: Evaluation,
    level: Level,
    deadline: Deadline,
    appended: np.ndarray | None = None,
) -> Restarts:
    """Draws raw samples, evaluates them, and chooses `level.num_new_starts` starts among them.

    The `k x d` points `appended` follow the q points of every sample.
    """
    assert call.raw_samples is not None
    acqf, given = evaluation.acqf, call.options.given
    require_enough_samples(call, level)
    sampler = RawSampler(acqf, call)
    starts = None
    for draw in range(_MOST_DRAWS):
        attempt = draw + call.is_retry * _MOST_DRAWS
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
            evaluation.dtype,
        )
        starts = Restarts.of(level, X[finite[chosen]], values[finite[chosen]])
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


def require_enough_samples(call: Arguments, level: Level) -> None:
    samples = (call.raw_samples or 0) * (2 if call.options.given.get("sample_around_best") else 1)
    if level.num_new_starts > samples:
        raise RuntimeError(
            f"`num_restarts` needs {level.num_new_starts} starts, but `raw_samples` is "
            f"{call.raw_samples}. Pass at least as many raw samples as restarts."
        )


def _nonnegative(acqf: Any, options: dict[str, Any], values: np.ndarray) -> bool:
    """Whether to choose among positive values only.

    `options['nonnegative']` is ignored if the values refute it: Optuna sets it for log functions.
    """
    refuted = values.min() < 0 and values.max() <= 0
    return initializers.is_nonnegative(acqf) or (bool(options.get("nonnegative")) and not refuted)
