"""Leaves the local search to the caller's `gen_candidates`."""

import warnings
from dataclasses import replace

import numpy as np
from botorch.exceptions.warnings import OptimizationWarning

from botorch_dbe.adapters.inspection import without_options_for_starts
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.results import StopReason
from botorch_dbe.gp.backend import as_array
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.options import OWN
from botorch_dbe.pipeline.restarts import Points, SearchResult
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock


def delegate(
    call: Arguments, evaluation: Evaluation, starts: Points, deadline: Deadline
) -> SearchResult:
    """Calls `gen_candidates` as BoTorch does: level by level, in groups of `batch_limit`."""
    assert call.gen_candidates is not None and call.bounds is not None
    size = call.options.batch_limit or (1 if call.domain.nonlinear else len(starts.X))
    size = 1 if evaluation.autograd.alone else size
    groups = [
        rows[first : first + size]
        for rows in map(starts.rows, dict.fromkeys(starts.levels))
        for first in range(0, len(rows), size)
    ]
    lower, upper = (None if side.isinf().all() else side for side in call.bounds)
    given = without_options_for_starts(call.options.given)
    options = {name: value for name, value in given.items() if name not in OWN}
    constraints = {name: value for name, value in call.constraints.items() if value is not None}
    X = starts.X.copy()
    reasons = []
    for i, rows in enumerate(groups):
        # We lock even without a GP, since the warning filters belong to the process too.
        with gpytorch_lock(), warnings.catch_warnings(record=True) as caught:
            timeout = deadline.remaining / (len(groups) - i)
            warnings.simplefilter("always", OptimizationWarning)
            candidates, _ = call.gen_candidates(
                call.domain.tensor(X[rows]),
                evaluation.acqf,
                lower_bounds=lower,
                upper_bounds=upper,
                options=dict(options),
                fixed_features=starts.levels[rows[0]].features,
                timeout_sec=timeout if timeout < np.inf else None,
                **constraints,
            )
        X[rows] = as_array(candidates).reshape(X[rows].shape)
        failed = any(issubclass(one.category, OptimizationWarning) for one in caught)
        reasons += [StopReason.SOLVER_FAILED if failed else StopReason.CONVERGED] * len(rows)
    return SearchResult(replace(starts, X=X, values=np.full(len(X), np.nan)), reasons, [], [])
