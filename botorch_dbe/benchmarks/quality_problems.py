"""The problems of the quality studies: BoTorch's test functions, on the unit cube."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.objective import LinearMCObjective
from botorch.test_functions import multi_objective, synthetic
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_dbe.benchmarks.models import unit_cube
from botorch_dbe.benchmarks.problems import fit
from botorch_dbe.optim.alternating import optimize_acqf_mixed_alternating_decoupled
from botorch_dbe.optim.optimize import optimize_acqf_decoupled

RESTARTS, RAW_SAMPLES = 20, 1024  # As in Ax.
_MAX_INITIAL = 20


@dataclass(frozen=True)
class Problem:
    """A test function to minimize, and the way in which a loop chooses its next points.

    The outcomes are the negated objectives, and then the constraints, which hold at 0 or below.

    Attributes:
        kind: The group in which the results are counted.
        make: Builds the test function.
        analytic: Whether to use LogEI in place of qLogNEI.
        noise: The standard deviation of the observations.
        unused: The number of further features, which have no effect.
        shift: The share of each range that is cut off at its lower end, to move a central optimum.
        budget: The most that the features may add up to, if there is a limit.
        batch: `q` and `sequential` for the optimizer.
    """

    kind: str
    make: Callable[[], Any]
    analytic: bool = False
    noise: float = 0.0
    unused: int = 0
    shift: tuple[float, ...] = (0.0,)
    budget: float | None = None
    batch: dict[str, Any] = field(default_factory=lambda: {"q": 1})

    @cached_property
    def function(self) -> Any:
        return self.make()

    @property
    def d(self) -> int:
        return self.function.dim + self.unused

    @property
    def objectives(self) -> int:
        return getattr(self.function, "num_objectives", 1)

    @property
    def optimum(self) -> float | None:
        """The best `score` that is possible, if it is known."""
        if self.objectives > 1:
            return self.function._max_hv
        return None if self.budget else -self.function.optimal_value

    def initial(self, seed: int) -> Tensor:
        """2d + 2 Sobol points, or at most 20, moved into the space."""
        n = min(2 * self.d + 2, _MAX_INITIAL)
        X = SobolEngine(self.d, scramble=True, seed=seed).draw(n, dtype=torch.float64)
        X[:, self.function.discrete_inds] = X[:, self.function.discrete_inds].round()
        return X * (self.budget / X.sum(-1, keepdim=True)).clamp(max=1) if self.budget else X

    def outcomes(self, X: Tensor) -> Tensor:
        """`n x d` points -> `n x m` outcomes without noise."""
        function, shift = self.function, X.new_tensor(self.shift)
        lower, upper = function.bounds
        x = lower + (upper - lower) * (shift + (1 - shift) * X[:, : function.dim])
        x = x.clamp(lower, upper)
        columns = [-function.evaluate_true(x).reshape(len(X), -1)]
        if hasattr(function, "evaluate_slack_true"):
            columns.append(-function.evaluate_slack_true(x))
        return torch.cat(columns, -1)

    def score(self, Y: Tensor) -> float:
        """The best value, or the hypervolume, of the feasible ones among the outcomes `Y`."""
        Y = Y[(Y[:, self.objectives :] <= 0).all(-1), : self.objectives]
        if self.objectives > 1:
            return DominatedPartitioning(-self.function.ref_point, Y).compute_hypervolume().item()
        return max(Y[:, 0].tolist(), default=-torch.inf)

    def acquisition_function(self, X: Tensor, Y: Tensor) -> Any:
        """On a default `SingleTaskGP` that is fitted to the data."""
        model, m = fit(X, Y), self.objectives
        if self.analytic:
            return LogExpectedImprovement(model, Y.max())
        constraints: Any = [partial(_column, j) for j in range(m, Y.shape[1])] or None
        if m == 1:
            first = LinearMCObjective(torch.eye(Y.shape[1]).to(Y)[0]) if constraints else None
            return qLogNoisyExpectedImprovement(model, X, objective=first, constraints=constraints)
        return qLogNoisyExpectedHypervolumeImprovement(
            model,
            -self.function.ref_point,
            X,
            objective=IdentityMCMultiOutputObjective(list(range(m))),
            constraints=constraints,
            prune_baseline=True,
        )

    def search(self, acqf: Any, times: int = 1, **more: Any) -> Tensor:
        """The next `q x d` points, from `times` the usual restarts and raw samples."""
        more |= {"num_restarts": times * RESTARTS, "raw_samples": times * RAW_SAMPLES, **self.batch}
        if self.budget:
            ones = torch.ones(self.d, dtype=torch.float64)
            more["inequality_constraints"] = [(torch.arange(self.d), -ones, -self.budget)]
        if not self.function.discrete_inds:
            return optimize_acqf_decoupled(acqf, unit_cube(self.d), **more)[0]
        binary = {j: [0.0, 1.0] for j in self.function.discrete_inds}
        return optimize_acqf_mixed_alternating_decoupled(acqf, unit_cube(self.d), binary, **more)[0]


def _column(j: int, samples: Tensor) -> Tensor:
    return samples[..., j]


def _ackley_mixed() -> Any:
    """Ten binary features and three continuous ones, with an optimum that is in no corner."""
    function = synthetic.AckleyMixed(13)
    function.x_opt = torch.tensor([0.0, 1.0] * 5 + [0.2, 0.45, 0.8], dtype=torch.float64)
    return function


_ONE, _CONSTRAINED = "One objective", "Outcome constraints"
_SEVERAL, _OTHER = "Several objectives", "Other spaces and batches"
_SINGLE = {
    "hartmann": Problem(_ONE, synthetic.Hartmann),
    "hartmann-noisy": Problem(_ONE, synthetic.Hartmann, noise=0.1),
    "hartmann-50": Problem(_ONE, synthetic.Hartmann, unused=44),
    "shekel": Problem(_ONE, synthetic.Shekel),
    "styblinski-tang": Problem(_ONE, partial(synthetic.StyblinskiTang, 10)),
    "ackley": Problem(_ONE, partial(synthetic.Ackley, 10), shift=(0.25,)),
    "levy": Problem(_ONE, partial(synthetic.Levy, 20)),
    "rastrigin": Problem(_ONE, partial(synthetic.Rastrigin, 10), shift=(0.25,)),
}
PROBLEMS = {
    **{name: replace(one, kind=f"{_ONE}, qLogNEI") for name, one in _SINGLE.items()},
    **{
        f"{name}-logei": replace(one, kind=f"{_ONE}, LogEI", analytic=True)
        for name, one in _SINGLE.items()
    },
    "welded-beam": Problem(_CONSTRAINED, synthetic.WeldedBeamSO),
    "hartmann-constrained": Problem(_CONSTRAINED, synthetic.ConstrainedHartmann),
    "keane": Problem(_CONSTRAINED, partial(synthetic.KeaneBumpFunction, 10)),
    "zdt1": Problem(_SEVERAL, partial(multi_objective.ZDT1, 6)),
    "dtlz2": Problem(_SEVERAL, partial(multi_objective.DTLZ2, 6), shift=(0.0, *[0.25] * 5)),
    "vehicle-safety": Problem(_SEVERAL, multi_objective.VehicleSafety),
    "disc-brake": Problem(_SEVERAL, multi_objective.DiscBrake),
    "budget": Problem(_OTHER, synthetic.Hartmann, budget=1.8),
    "ackley-mixed": Problem(_OTHER, _ackley_mixed),
    "in-turn": Problem(_OTHER, synthetic.Hartmann, batch={"q": 4, "sequential": True}),
    "jointly": Problem(_OTHER, synthetic.Hartmann, batch={"q": 4}),
}
