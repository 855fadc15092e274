"""Decides where each level's starts come from: the caller, a generator, or our raw samples."""

from collections.abc import Callable
from typing import Any

import numpy as np
from botorch.exceptions.errors import InfeasibilityError
from botorch.optim import initializers
from torch import Tensor

from botorch_dbe.adapters.acquisition_info import AcquisitionInfo
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.errors import NothingFiniteError, ShapeError
from botorch_dbe.gp.backend import as_array
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.options import OWN
from botorch_dbe.pipeline.restarts import Points
from botorch_dbe.pipeline.starts.one_shot import hypervolume_starts, knowledge_gradient_starts
from botorch_dbe.pipeline.starts.sampled import sampled_starts
from botorch_dbe.runtime.gpytorch_lock import lock_for
from botorch_dbe.runtime.warning_filters import muted
from botorch_dbe.space.fixed_features import FixedFeatures

Recipe = Callable[[Arguments, Evaluation, FixedFeatures, Deadline], Points]

_RECIPES: dict[str, Recipe] = {
    "gen_batch_initial_conditions": sampled_starts,
    "gen_one_shot_kg_initial_conditions": knowledge_gradient_starts,
    "gen_one_shot_hvkg_initial_conditions": hypervolume_starts,
}
_GOLDEN = 0.618034  # Its multiples, modulo 1, spread evenly.
_MIN_LEVELS = 16  # So many get starts even when the time is up.


def find_starts(call: Arguments, evaluation: Evaluation, deadline: Deadline) -> Points:
    """Starts for every level. It aims for half of the time."""
    parts: list[Points] = []
    half = deadline.share(2)
    levels = call.levels
    for i, level in enumerate(levels):
        parts += _of_level(call, evaluation, level, half.share(len(levels) - i))
    return _concatenated(parts)


def find_starts_where_possible(
    call: Arguments, evaluation: Evaluation, deadline: Deadline
) -> Points:
    """For a `fixed_features_list`, whose entries are alternatives: an impossible one is left out.

    So are those still waiting after four fifths of the time, unless no level has starts.
    """
    parts: list[Points] = []
    half = deadline.share(2)
    cutoff = deadline.share(1.25)
    levels = call.levels
    if deadline.end < np.inf:  # Shuffled, so that the entries left out are spread evenly.
        levels = [levels[i] for i in np.argsort(np.arange(len(levels)) * _GOLDEN % 1)]
    for i, level in enumerate(levels):
        if parts and i >= _MIN_LEVELS and cutoff.passed:
            break
        try:
            parts += _of_level(call, evaluation, level, half.share(len(levels) - i))
        except (InfeasibilityError, NothingFiniteError) as error:
            if not parts and level is levels[-1]:
                message = f"No entry of `fixed_features_list` is possible. For the last: {error}"
                raise type(error)(message) from None
    return _concatenated(parts)


def _concatenated(parts: list[Points]) -> Points:
    if len({part.X.shape[1] for part in parts}) > 1:
        raise ShapeError(
            "`batch_initial_conditions` and the generated starts differ in their number of points. "
            "Pass all `num_restarts` starts, or none."
        )
    return Points.concatenate(parts)


def _of_level(
    call: Arguments, evaluation: Evaluation, level: FixedFeatures, deadline: Deadline
) -> list[Points]:
    """The caller's starts for `level`, and then as many more as it wants."""
    region = level.region(call.q if level.given is None else level.given.shape[1])
    parts = [] if level.given is None else [Points.of(level, level.given)]
    if not level.num_new_starts:
        return parts
    generator = _foreign_generator(call, evaluation.info)
    recipe = _our_recipe(generator, call, evaluation.info, level)
    if recipe is None and generator is not None:
        return [*parts, Points.of(level, _generated(generator, call, evaluation.acqf, level))]
    if recipe is None and not len(region.free):
        return [*parts, Points.of(level, region.points(np.empty((level.num_new_starts, 0))))]
    with muted():
        return [*parts, (recipe or sampled_starts)(call, evaluation, level, deadline)]


def _foreign_generator(call: Arguments, info: AcquisitionInfo) -> Callable[..., Any] | None:
    """The caller's or BoTorch's generator of starts, if the call needs one."""
    if call.ic_generator is not None:
        return call.ic_generator
    if generator := info.generator_of_starts():
        return generator
    if set(call.ic_gen_kwargs) - {"generator"}:
        return initializers.gen_batch_initial_conditions
    return None


def _our_recipe(
    generator: Any, call: Arguments, info: AcquisitionInfo, level: FixedFeatures
) -> Recipe | None:
    """Our counterpart of `generator`, if that is BoTorch's and the function is a one-shot one."""
    # A user's wrapper may have taken the function's name, but it has other globals.
    if getattr(generator, "__globals__", None) is not vars(initializers):
        return None
    if info.one_shot is None or call.ic_gen_kwargs:
        return None
    if call.raw_samples is None or len(level.fixed) > 1:
        return None
    return _RECIPES.get(generator.__name__)


def _generated(
    generator: Callable[..., Any], call: Arguments, acqf: Any, level: FixedFeatures
) -> np.ndarray:
    """Calls `generator` as `optimize_acqf` does, and checks its `b x q x d` starts."""
    with call.randomness.as_global_rng(), lock_for(acqf):
        starts = generator(
            acq_function=acqf,
            bounds=call.bounds,
            q=call.q,
            num_restarts=level.num_new_starts,
            raw_samples=call.raw_samples,
            fixed_features=level.features or None,
            options={key: value for key, value in call.options.given.items() if key not in OWN},
            inequality_constraints=call.constraints["inequality_constraints"],
            equality_constraints=call.constraints["equality_constraints"],
            **call.ic_gen_kwargs,
        )
    d = call.domain.d
    valid = isinstance(starts, Tensor) and starts.ndim == 3 and starts.shape[-1] == d
    if not valid or not len(starts):
        got = f"shape {tuple(starts.shape)}" if isinstance(starts, Tensor) else repr(starts)
        raise ShapeError(f"`ic_generator` returned {got}. Make it return a `b x q x {d}` tensor.")
    return call.domain.check_starts(as_array(starts), level.fixed, "The result of `ic_generator`")
