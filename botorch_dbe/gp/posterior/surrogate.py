"""A whole BoTorch model in closed form: its GPs, and the outputs that are made from them.

A `Surrogate` has one `GaussianProcess` for each of the model's outputs. An acquisition function
asks it for the `Output`s that remain after a posterior transform, and calls these for moments.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.batch_member import BatchMember
from botorch_dbe.gp.posterior.moments import GaussianProcess, Moments, MomentsPullback, RoundOff


class Scalarization(NamedTuple):
    """The posterior transform y = Σ weightⱼ yⱼ + offset."""

    weights: list[float]
    offset: float


@dataclass(frozen=True)
class Output:
    """One output of a posterior, after any posterior transform. Call it for its `Moments`.

    Attributes:
        parts: The independent GPs whose sum it is. There are several only where a
            `ScalarizedPosteriorTransform` adds up outputs; its weights are folded into them.
        count: Usually 1. Above 1, it stands for that many correlated outputs of a multi-task model.
            The moments are then those of `count * q` points, one output after the other.
    """

    parts: Sequence[GaussianProcess]
    count: int = 1

    @property
    def width(self) -> int:
        """The length of a point's longest kernel row."""
        return max(len(part.inputs) for part in self.parts)

    def with_baseline(self, points: Array, inverse_root: Array) -> "Output":
        """See `GaussianProcess.with_baseline`."""
        return Output([part.with_baseline(points, inverse_root) for part in self.parts])

    def __call__(self, X: Array) -> tuple[Moments, MomentsPullback]:
        if len(self.parts) == 1:
            return self.parts[0](X)
        moments, pullbacks = zip(*(part(X) for part in self.parts))
        total = Moments(*(None if terms[0] is None else sum(terms) for terms in zip(*moments)))

        def pullback(by: Moments) -> Array:
            return sum(back(by) for back in pullbacks)

        return total, pullback


@dataclass(frozen=True)
class _Scalarized(Output):
    """The weighted sum of the m correlated outputs of one GP.

    Attributes:
        weights: `m`, one for each output.
        offset: The constant that is added to the sum.
    """

    weights: Array = None
    offset: float = 0.0

    def __call__(self, X: Array) -> tuple[Moments, MomentsPullback]:
        (process,) = self.parts
        joint, to_X = process(X)
        q = joint.mean.shape[1] // len(self.weights)
        # With the `(m q) x q` matrix A = weights ⊗ I: mean = μ A + offset, covariance = Aᵀ Σ A.
        A = (self.weights[:, None, None] * process.xp.eye(q)).reshape(-1, q)

        def pullback(by: Moments) -> Array:
            # by_μ = by_mean Aᵀ
            # by_Σ = A by_covariance Aᵀ
            return to_X(Moments(by.mean @ A.T, A @ by.covariance @ A.T))

        return Moments(joint.mean @ A + self.offset, A.T @ joint.covariance @ A), pullback


@dataclass(frozen=True)
class Surrogate:
    """A BoTorch model, or one member of an ensemble, as `read_model` has read it.

    Attributes:
        member: Its position in the ensemble, if any, with the backend and the model's dtype.
        processes: One GP for each of the model's outputs, in their order.
        joint: For a multi-task model with several output tasks, one GP that gives all of them with
            their correlations, as `m * q` points. None if the outputs are independent.
        groups: For a `ModelListGP`, the number of outputs of each model that has several.
        outcome_transform: The model's outcome transform, if it is not folded into `processes` and
            is still to be undone. None if there is none, or for a plain `Standardize`.
        d: The number of features of the points to come. `read_model` leaves it at 0.
        one_call: Whether it serves a single optimization, during which nothing changes.
        copies: The number n_w of points that the input transforms make of each one, as
            `InputPerturbation` does. The moments are then those of `q * n_w` points. `read_model`
            leaves it at 1.
    """

    member: BatchMember
    processes: list[GaussianProcess]
    joint: GaussianProcess | None = None
    groups: tuple[int, ...] = ()
    outcome_transform: Any = None
    d: int = 0
    one_call: bool = False
    copies: int = 1

    @property
    def xp(self) -> Backend:
        return self.member.xp

    @property
    def dtype(self) -> torch.dtype:
        return self.member.dtype

    def select_member(self, tensor: Tensor, axis: int) -> Tensor:
        """This member's share of a tensor that has an ensemble's members along `axis`."""
        return tensor if self.member.count is None else tensor.select(axis, self.member.index)

    def with_round_off(self, multiples: tuple[float, float] | None) -> "Surrogate":
        """With its means and variances shifted by these multiples of their round-off."""
        if multiples is None:
            return self
        round_off_shift = RoundOff(torch.finfo(self.dtype).eps, *multiples)
        return self._each(lambda process: replace(process, round_off_shift=round_off_shift))

    def with_observation_noise(self) -> "Surrogate":
        """With the likelihood's noise added, as by `observation_noise=True`."""

        def noisy(process: GaussianProcess) -> GaussianProcess:
            noise = process.noise()
            if noise is None:
                raise Unsupported("no closed form for the likelihood's noise")
            return replace(process, observation_noise=noise)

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

    def marginals(self, transform: Scalarization | None = None) -> list[Output]:
        """One for each output, without the correlation between them."""
        return self.outputs(transform) if transform else replace(self, joint=None).outputs()

    def outputs(self, transform: Scalarization | None = None) -> list[Output]:
        """The posterior's mutually independent `Output`s; just one after a posterior transform."""
        if transform is None:
            if self.joint is not None:
                return [Output([self.joint], len(self.processes))]
            return [Output([process]) for process in self.processes]
        weights, offset = transform
        if len(weights) != len(self.processes):
            raise Unsupported("the posterior transform does not have one weight per output")
        if self.joint is not None:
            return [_Scalarized([self.joint], 1, self.xp.from_list(weights), offset)]
        parts = [process.scaled_by(w) for process, w in zip(self.processes, weights) if w]
        first, *others = parts or [self.processes[0].scaled_by(0.0)]
        return [Output([replace(first, offset=first.offset + offset), *others])]
