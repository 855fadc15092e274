"""The table of the acquisition function classes that have a closed form, and their reading.

An entry takes the acquisition function, its model as a `Surrogate`, and q. It returns a
`MomentFunction`, or raises `Unsupported`. A subclass inherits an entry unless it
overrides a method or an attribute that a value may depend on.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from botorch_dbe.acquisition.analytic import ei, log_ei, log_pi, pi
from botorch_dbe.acquisition.closed_form import ClosedForm, MomentFunction, averaged, on_moments
from botorch_dbe.adapters import compat
from botorch_dbe.adapters.functions import analytic, entropy, monte_carlo
from botorch_dbe.adapters.functions.knowledge_gradient import read_knowledge_gradient
from botorch_dbe.adapters.functions.thompson import follows_paths, read_path_function
from botorch_dbe.adapters.models.reading import read_model, require_plain_outcomes, submodels
from botorch_dbe.adapters.models.transforms import count_copies
from botorch_dbe.adapters.recognition import known_kind, recognise
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.surrogate import Surrogate

CLOSED_FORMS: dict[type, Callable[[Any, Surrogate, int], MomentFunction]] = {
    compat.LogExpectedImprovement: partial(analytic.improvement, log_ei),
    compat.ExpectedImprovement: partial(analytic.improvement, ei),
    compat.LogProbabilityOfImprovement: partial(analytic.improvement, log_pi),
    compat.ProbabilityOfImprovement: partial(analytic.improvement, pi),
    compat.UpperConfidenceBound: analytic.upper_confidence_bound,
    compat.PosteriorMean: analytic.posterior_mean,
    compat.PosteriorStandardDeviation: analytic.standard_deviation,
    compat.LogConstrainedExpectedImprovement: analytic.log_constrained_ei,
    compat.LogProbabilityOfFeasibility: analytic.log_feasibility,
    compat.qLogExpectedImprovement: partial(monte_carlo.log_improvement, False),
    compat.qLogNoisyExpectedImprovement: partial(monte_carlo.log_improvement, True),
    compat.qLogProbabilityOfFeasibility: monte_carlo.log_feasibility,
    compat.qExpectedImprovement: partial(monte_carlo.improvement, False),
    compat.qNoisyExpectedImprovement: partial(monte_carlo.improvement, True),
    compat.qProbabilityOfImprovement: monte_carlo.probability_of_improvement,
    compat.qSimpleRegret: monte_carlo.simple_regret,
    compat.qUpperConfidenceBound: monte_carlo.upper_confidence_bound,
    compat.qLowerConfidenceBound: monte_carlo.upper_confidence_bound,
    compat.qExpectedHypervolumeImprovement: partial(monte_carlo.hypervolume, False),
    compat.qNoisyExpectedHypervolumeImprovement: partial(monte_carlo.hypervolume, True),
    compat.qLogExpectedHypervolumeImprovement: partial(monte_carlo.hypervolume, False),
    compat.qLogNoisyExpectedHypervolumeImprovement: partial(monte_carlo.hypervolume, True),
    compat.AnalyticExpectedUtilityOfBestOption: analytic.eubo,
    compat.qKnowledgeGradient: read_knowledge_gradient,
    compat.qMultiFidelityKnowledgeGradient: read_knowledge_gradient,
    compat.qHypervolumeKnowledgeGradient: read_knowledge_gradient,
    compat.qMultiFidelityHypervolumeKnowledgeGradient: read_knowledge_gradient,
    compat.qJointEntropySearch: entropy.joint,
    compat.qMaxValueEntropy: entropy.max_value,
}


def _model_of(acqf: Any) -> Any:
    """The model whose `Surrogate` the function's entry takes: the one before any fantasies."""
    if getattr(acqf, "outcome_model", None) is not None:
        raise Unsupported("no closed form for an `outcome_model`")
    return acqf._init_model if isinstance(acqf, compat.qMaxValueEntropy) else acqf.model


def read_function(
    acqf: Any,
    xp: Backend,
    q: int,
    d: int,
    one_call: bool,
    round_off_shift: tuple[float, float] | None = None,
) -> ClosedForm:
    """The closed form of `acqf` for `b x q x d` points. Raises `Unsupported` if it has none.

    `one_call` says that the result is dropped before the user's code can change anything.
    `round_off_shift` moves the means and the variances by these multiples of their round-off.
    """
    if known_kind(acqf, [compat.FixedFeatureAcquisitionFunction]):
        place, free = fixed_features(acqf, xp, d)
        inner = read_function(acqf.acq_func, xp, q, acqf.d, one_call, round_off_shift)
        return inner.after(place, (..., free))
    if follows_paths(acqf):  # A path is a mean function, and has no variance to move.
        return read_path_function(acqf, xp, q, d, round_off_shift[0] if round_off_shift else 0.0)
    make = CLOSED_FORMS[recognise(acqf, "acquisition function", CLOSED_FORMS)]
    model = _model_of(acqf)
    read = read_model(model, xp, d)
    copies = count_copies(submodels(model), d)
    surrogates = [replace(one, d=d, one_call=one_call, copies=copies) for one in read]
    require_plain_outcomes(surrogates[0])
    members = []
    with np.errstate(all="ignore"), torch.no_grad():
        for surrogate in surrogates:
            moment_function = make(acqf, surrogate.with_round_off(round_off_shift), q)
            if moment_function.copies != copies:
                raise Unsupported("an input transform turns each point into several")
            members.append(on_moments(xp, moment_function, q))
    if len(members) == 1:
        return members[0]
    return averaged(xp, members, acqf._log)


def free_features(wrapper: Any, d: int) -> np.ndarray:
    """The places of the `d` features that are not fixed, among the wrapped function's."""
    return np.argsort(wrapper._selector)[:d]


def fixed_features(wrapper: Any, xp: Backend, d: int) -> tuple[Callable[[Array], Array], Array]:
    """The map to the wrapped function's points, and the places of the `d` free features there."""
    if wrapper.values.ndim != 1 or d + len(wrapper.values) != wrapper.d:
        raise Unsupported("the fixed values have batch dimensions, or do not fit the points")
    values = xp.from_torch(wrapper.values)
    sources = xp.as_indices(xp.from_list(wrapper._selector))
    free = xp.as_indices(xp.from_list(free_features(wrapper, d)))

    def place(X: Array) -> Array:
        fixed = xp.broadcast_to(values, (*X.shape[:2], len(values)))
        return xp.concatenate([X, fixed], -1)[..., sources]

    return place, free
