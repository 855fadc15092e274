"""Checks the arguments that the optimizers share, and gathers them in one record for the stages."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.adapters.acquisition_info import (
    AcquisitionInfo,
    is_one_shot,
    read_info,
    stale_caches_cleared,
)
from botorch_dbe.adapters.models.joint_size import require_joint_posterior
from botorch_dbe.argument_checks import (
    check_callable,
    require_data,
    require_memory,
    whole_number,
)
from botorch_dbe.errors import ShapeError, warn
from botorch_dbe.gp.backend import as_array
from botorch_dbe.pipeline.options import Options, parse_options
from botorch_dbe.pipeline.randomness import Randomness
from botorch_dbe.pipeline.restarts import Points
from botorch_dbe.runtime.same_as_botorch import follows_botorch
from botorch_dbe.space.domain import Domain, parse_domain
from botorch_dbe.space.fixed_features import FixedFeatures, make_levels, parse_fixed

Hook = TypeVar("Hook", bound=Callable[..., Any])

_STARTS = "`batch_initial_conditions`"
_OUR_SEARCHES: list[Callable[..., Any]] = []


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """The checked arguments of one call.

    Attributes:
        domain: The bounds and constraints, with the dtype and device of the candidates.
        levels: Each set of fixed features, with its given starts and its number of restarts.
        options: The checked `options`.
        randomness: The source of the call's random numbers.
        q: The number of points that are optimized jointly.
        constraints: BoTorch's three arguments as they were passed, for the caller's hooks.
        bounds: The `2 x d` tensor as it was passed, if the entry point takes one.
        raw_samples: How many samples the starts of each level are chosen from.
        retry: Whether to try again from new starts if too few restarts end normally.
        is_retry: Whether this is that second try, which needs other starts than the first.
        best_only: Whether only the best restart will be returned.
        adds_starts: Whether starts of our own join BoTorch's.
        post_processing_func: Maps `b x q x d` optima to candidates, for example by rounding.
        gen_candidates: The caller's local search, in place of ours.
        ic_generator: The caller's source of starts, in place of ours.
        ic_gen_kwargs: Further keyword arguments for the source of starts.
        earlier: The `k x d` points that a sequential batch has chosen so far.
        inner_maxima: The maxima of the current model that one-shot starts have found so far. All
            steps of the call share them.
    """

    domain: Domain
    levels: list[FixedFeatures]
    options: Options
    randomness: Randomness
    q: int
    constraints: dict[str, Any]
    bounds: Tensor | None = None
    raw_samples: int | None = None
    retry: bool = False
    is_retry: bool = False
    best_only: bool = False
    adds_starts: bool = False
    post_processing_func: Callable[[Tensor], Tensor] | None = None
    gen_candidates: Callable[..., tuple[Tensor, Tensor]] | None = None
    ic_generator: Callable[..., Tensor | None] | None = None
    ic_gen_kwargs: Mapping[str, Any] = field(default_factory=dict)
    earlier: np.ndarray | None = None
    inner_maxima: dict[Any, Points] = field(default_factory=dict)

    def read(self, acqf: Any) -> AcquisitionInfo:
        """The record of `acqf`, as a function of this call's points."""
        return read_info(acqf, self.domain.d, self.domain.dtype, self.domain.device)

    @contextmanager
    def scope(self, acqf: Any) -> Iterator[None]:
        """Around the whole call: `acqf` follows the seed, and is left with usable caches."""
        domain = self.domain
        with self.randomness.scope(domain.device), stale_caches_cleared(acqf, domain.dtype):
            yield


def mark_as_ours(gen_candidates: Hook) -> Hook:
    """Registers a `gen_candidates` of ours. It then runs on all restarts at once, not in groups."""
    _OUR_SEARCHES.append(gen_candidates)
    return gen_candidates


def named_constraints(inequality: Any, equality: Any, nonlinear: Any) -> dict[str, Any]:
    """The three kinds of constraints, under the names of BoTorch's arguments."""
    return {
        "inequality_constraints": inequality,
        "equality_constraints": equality,
        "nonlinear_inequality_constraints": nonlinear,
    }


def parse_q(q: Any, acqf: Any) -> int:
    """`q` as an int, unless so many points of `acqf` can never fit in memory."""
    q = whole_number(q, "q", 1)
    require_memory("q", 8 * q)
    require_joint_posterior("q", q, acqf)
    return q


def parse_arguments(
    *,
    acqf: Any,
    bounds: Any,
    q: int,
    num_restarts: Any,
    raw_samples: Any,
    options: Any,
    constraints: dict[str, Any],
    fixed_features: Mapping[str, Any],
    starts: Any = None,
    retry: bool = False,
    ic_gen_kwargs: Mapping[str, Any] | None = None,
    **hooks: Any,
) -> Arguments:
    """Checks the arguments of `optimize_acqf` and its mixed variants.

    `fixed_features` maps an argument's name to its dictionary, one for each alternative. `starts`
    is `batch_initial_conditions`, and `hooks` are any of the three callables of `Arguments`.
    """
    _check_bounds(bounds)
    for name, hook in hooks.items():
        if hook is not None:
            check_callable(hook, name)
    num_restarts = whole_number(num_restarts, "num_restarts", 1)
    if raw_samples is not None:
        least = 1 if starts is None else 0
        raw_samples = whole_number(raw_samples, "raw_samples", least) or None
    elif starts is None and hooks.get("ic_generator") is None:
        raise ValueError(f"`raw_samples` is None. Pass a number of raw samples, or {_STARTS}.")

    given, total = None, num_restarts
    if starts is not None:
        given = _given_starts(starts, bounds, q)
        total = _total_restarts(starts, given, q, num_restarts, raw_samples)
    points = q if given is None else given.shape[1]
    like = starts if starts is not None and starts.is_floating_point() else bounds
    lower, upper = as_array(bounds)[:, None]
    domain = parse_domain(lower, upper, "`bounds`", constraints, points, like)

    require_memory("q", 8 * points * domain.d)
    levels = []
    for name, features in fixed_features.items():
        fixed = parse_fixed(features, name, total, points, domain.d)
        all_fixed = len(fixed) == 1 and not np.isnan(fixed).any()
        if all_fixed and not is_one_shot(acqf):
            # There is only one point to return, so one restart does.
            levels += make_levels(domain, fixed, np.zeros((1, points, domain.d)), 1, name)
        else:
            levels += make_levels(domain, fixed, given, total, _STARTS)
    ic_gen_kwargs, search = ic_gen_kwargs or {}, hooks.get("gen_candidates")
    chosen = starts, search, hooks.get("ic_generator"), *ic_gen_kwargs.values()
    samples_starts = any(level.num_new_starts for level in levels)
    adds_starts = samples_starts and all(one is None for one in chosen) and not follows_botorch()
    if any(search is ours for ours in _OUR_SEARCHES):
        search = hooks["gen_candidates"] = None
    parsed = parse_options(options, domain.constrained, own_solver=search is None)
    return Arguments(
        domain=domain,
        levels=levels,
        options=parsed,
        randomness=Randomness(parsed.seed),
        q=q,
        constraints=constraints,
        bounds=bounds,
        raw_samples=raw_samples,
        retry=retry,
        adds_starts=adds_starts,
        ic_gen_kwargs=ic_gen_kwargs,
        **hooks,
    )


def _check_bounds(bounds: Any) -> None:
    if not isinstance(bounds, Tensor):
        raise ValueError(f"`bounds` is a {type(bounds).__name__}. Pass a `2 x d` tensor.")
    if bounds.ndim != 2 or len(bounds) != 2 or not bounds.numel():
        raise ValueError(
            f"`bounds` has shape {tuple(bounds.shape)}. Pass a `2 x d` tensor: the lower bounds in "
            "its first row, the upper ones in its second."
        )
    if bounds.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"`bounds` is {bounds.dtype}. Pass `bounds.double()`.")
    require_data(bounds, "`bounds`")


def _given_starts(starts: Any, bounds: Tensor, q: int) -> np.ndarray:
    """`batch_initial_conditions` as a `b x q x d` array."""
    d = bounds.shape[1]
    shape: Sequence[int] = starts.shape if isinstance(starts, Tensor) else ()
    if len(shape) not in (2, 3) or shape[-1] != d or 0 in shape:
        got = f"has shape {tuple(shape)}" if isinstance(starts, Tensor) else "is not a tensor"
        raise ShapeError(f"{_STARTS} {got}. Pass a tensor of shape `b x q x {d}`.")
    require_data(starts, _STARTS)
    given = as_array(starts)
    if given.ndim == 2:  # For q = 1 each row is a restart; otherwise the rows are one q-batch.
        return given[:, None] if q == 1 else given[None]
    return given


def _total_restarts(
    starts: Tensor, given: np.ndarray, q: int, num_restarts: int, raw_samples: int | None
) -> int:
    """The number of restarts: the given starts, and those that are to be added to them."""
    if raw_samples is None:
        return len(given)
    if starts.ndim == 2 or (len(given) < num_restarts and given.shape[1] != q):
        warn(
            f"{_STARTS} has shape {tuple(starts.shape)}, so no starts are added to it, and "
            f"`raw_samples` and `num_restarts` are ignored. Pass shape `b x {q} x d` to add some.",
            RuntimeWarning,
        )
        return len(given)
    return max(len(given), num_restarts)
