"""The paper's sequential and coupled restarts, as search stages of our own pipeline.

They share the starts, the evaluator, the solver and the final check with `optimize_acqf_decoupled`,
and differ from it only in what the paper compares. They serve plain boxes.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from botorch_dbe.engine.deadline import NEVER, Deadline
from botorch_dbe.evaluators.chunks import Chunked
from botorch_dbe.pipeline.arguments import Arguments, named_constraints, parse_arguments
from botorch_dbe.pipeline.batch import optimize_jointly
from botorch_dbe.pipeline.default_stages import CONTINUOUS
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.restarts import Points, SearchResult
from botorch_dbe.pipeline.search.continuous import search, search_with
from botorch_dbe.pipeline.stages import LocalSearch


def sequential(
    call: Arguments, evaluation: Evaluation, starts: Points, deadline: Deadline
) -> SearchResult:
    """One restart after the other, so that every evaluation is of one point."""
    each = [search(call, evaluation, starts.take([i]), deadline) for i in range(len(starts.X))]
    return SearchResult.concatenate(each)


def coupled(
    call: Arguments, evaluation: Evaluation, starts: Points, deadline: Deadline
) -> SearchResult:
    """One solver for the sum over the restarts. It sees them as one batch of b·q points."""
    evaluator = Chunked(evaluation.evaluator(starts.X), call.options.batch_limit)
    level, shape = starts.levels[0], starts.X.shape

    def total(_: Sequence[int], X: np.ndarray, gradient: bool) -> tuple[np.ndarray, Any]:
        values, gradients = evaluator(X.reshape(shape), True)
        return values.sum(keepdims=True), gradients.reshape(X.shape)

    joint = Points.of(level, starts.X.reshape(1, -1, shape[-1]))
    found = search_with(total, call, evaluation, joint, deadline)
    X = found.ends.X.reshape(shape)
    return replace(found, ends=Points.of(level, X, evaluator(X, False)[0]))


def optimize_by(
    local_search: LocalSearch,
    acqf: Any,
    bounds: Tensor,
    q: int,
    num_restarts: int,
    raw_samples: int,
    options: dict[str, Any],
    retry_on_optimization_warning: bool,
) -> tuple[Tensor, Tensor]:
    """`optimize_acqf_decoupled` with another search stage."""
    call = parse_arguments(
        acqf=acqf,
        bounds=bounds,
        q=q,
        num_restarts=num_restarts,
        raw_samples=raw_samples,
        options=options,
        constraints=named_constraints(None, None, None),
        fixed_features={"fixed_features": None},
        starts=None,
        retry=retry_on_optimization_warning,
        ic_gen_kwargs={},
        post_processing_func=None,
        gen_candidates=None,
        ic_generator=None,
    )
    with call.randomness.scope(call.domain.device):
        return optimize_jointly(call, replace(CONTINUOUS, search=local_search), acqf, NEVER)
