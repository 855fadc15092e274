"""A model's outputs, as the heads and the lean posterior ask for them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from torch import Tensor

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.batch_member import BatchMember
from botorch_dbe.gp.posterior.moments import GaussianProcess, Moments, MomentsPullback, RoundOff
from botorch_dbe.gp.recognition import Unsupported, recognise


@dataclass(frozen=True)
class Output:
    """One output of a posterior: a process, or a sum of independent ones.

    If `count` is above 1, it is as many correlated outputs. Their moments are then those of
    `count * q` points, one output after the other.
    """

    parts: Sequence[GaussianProcess]
    count: int = 1

    @property
    def width(self) -> int:
        """The length of a point's longest kernel row."""
        return max(len(part.inputs) for part in self.parts)

    def with_baseline(self, points: Array, inverse_root: Array) -> "Output":
        return Output([part.with_baseline(points, inverse_root) for part in self.parts])

    def __call__(self, X: Array) -> tuple[Moments, MomentsPullback]:
        if len(self.parts) == 1:
            return self.parts[0](X)
        moments, pullbacks = zip(*(part(X) for part in self.parts))
        total = Moments(*(None if terms[0] is None else sum(terms) for terms in zip(*moments)))
        return total, lambda by: sum(pullback(by) for pullback in pullbacks)


@dataclass(frozen=True)
class _Scalarized(Output):
    """The weighted sum of correlated outputs."""

    weights: Array = None
    offset: float = 0.0

    def __call__(self, X: Array) -> tuple[Moments, MomentsPullback]:
        (process,), q = self.parts, X.shape[1]
        (mean, covariance, _), back = process(X)
        mix = (self.weights[:, None, None] * process.xp.eye(q)).reshape(-1, q)
        return Moments(mean @ mix + self.offset, mix.T @ covariance @ mix), lambda by: back(
            Moments(by.mean @ mix.T, mix @ by.covariance @ mix.T)
        )


@dataclass(frozen=True)
class Surrogate:
    """A model, or one member of an ensemble, as one process per output.

    Attributes:
        member: Its place in the ensemble.
        joint: All outputs in one process, if they are correlated.
        groups: The numbers of outputs of a list's members, where these have several.
        outcome_transform: One that is not folded into the processes, and is still to be undone.
        d: The points' number of features.
        one_call: Whether it is read for a single optimization, during which nothing changes.
    """

    member: BatchMember
    processes: list[GaussianProcess]
    joint: GaussianProcess | None = None
    groups: tuple[int, ...] = ()
    outcome_transform: Any = None
    d: int = 0
    one_call: bool = False

    @property
    def xp(self) -> Backend:
        return self.member.xp

    @property
    def dtype(self) -> torch.dtype:
        return self.member.dtype

    def own(self, tensor: Tensor, axis: int) -> Tensor:
        """This member's share of a tensor that has an ensemble's members along `axis`."""
        return tensor if self.member.count is None else tensor.select(axis, self.member.index)

    def with_round_off(self, multiples: tuple[float, float] | None) -> "Surrogate":
        if multiples is None:
            return self
        round_off_shift = RoundOff(torch.finfo(self.dtype).eps, *multiples)
        return self._each(lambda process: replace(process, round_off_shift=round_off_shift))

    def observed(self) -> "Surrogate":
        """With observation noise."""

        def noisy(process: GaussianProcess) -> GaussianProcess:
            if (noise := process.noise()) is None:
                raise Unsupported("no closed form for the likelihood's noise")
            return replace(process, observed=noise)

        return self._each(noisy)

    def _each(self, change: Callable[[GaussianProcess], GaussianProcess]) -> "Surrogate":
        joint = self.joint and change(self.joint)
        return replace(self, processes=list(map(change, self.processes)), joint=joint)

    def require_joint(self, points: int) -> None:
        """BoTorch 0.18 cuts the wrong blocks from a group's covariance for some point counts."""
        if any(points % size == 0 for size in self.groups):
            raise Unsupported(
                f"BoTorch's covariance of {points} points is not the exact one when a list has a "
                "member with several outputs"
            )

    def marginals(self, posterior_transform: Any = None) -> list[Output]:
        """One for each output, without the correlation between them."""
        return (self if posterior_transform else replace(self, joint=None)).outputs(
            posterior_transform
        )

    def outputs(self, posterior_transform: Any = None) -> list[Output]:
        if posterior_transform is None:
            if self.joint is not None:
                return [Output([self.joint], len(self.processes))]
            return [Output([process]) for process in self.processes]
        weights, offset = self.scalarization(posterior_transform)
        if self.joint is not None:
            return [_Scalarized([self.joint], 1, self.xp.from_list(weights), offset)]
        parts = [process.times(w) for process, w in zip(self.processes, weights) if w]
        first, *others = parts or [self.processes[0].times(0.0)]
        return [Output([replace(first, offset=first.offset + offset), *others])]

    def scalarization(self, posterior_transform: Any) -> tuple[list[float], float]:
        recognise(posterior_transform, "posterior transform", [ScalarizedPosteriorTransform])
        weights = posterior_transform.weights.tolist()
        if len(weights) != len(self.processes):
            raise Unsupported("the posterior transform does not have one weight per output")
        return weights, float(posterior_transform.offset)
