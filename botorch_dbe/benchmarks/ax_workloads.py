"""The speed table's rows for Ax: one `get_next_trials`, with the fit."""

import logging
from dataclasses import dataclass
from typing import Any

import torch

from botorch_dbe.benchmarks.problems import objective
from botorch_dbe.benchmarks.workloads import Call

_NAMES = [f"x{i}" for i in range(6)]


@dataclass(frozen=True)
class AxWorkload:
    """One trial from an Ax `Client` that has `n` observations of 6 parameters.

    Attributes:
        label: The row's name in the table.
        constrained: Whether the parameters' sum is limited.
        metrics: The names of the objectives.
        n: The number of observations.
        method: Ax's name for the kind of strategy.
    """

    label: str
    constrained: bool = False
    metrics: tuple[str, ...] = ("y",)
    n: int = 40
    method: str = "fast"

    def prepare(self, ours: bool, seed: int) -> Call:
        client = self._client(seed)
        settings: dict[str, Any] = {"initialization_budget": 5, "initialize_with_center": False}
        settings["method"] = self.method
        if ours:
            from botorch_dbe.ax import decoupled_generation_strategy

            client.set_generation_strategy(decoupled_generation_strategy(**settings))
        else:
            client.configure_generation_strategy(**settings)

        def score(trials: dict[int, Any]) -> float:
            run = client._experiment.trials[next(iter(trials))].generator_run
            return float(torch.as_tensor(run.gen_metadata["expected_acquisition_value"]).sum())

        return Call(lambda: client.get_next_trials(1), score)

    def _client(self, seed: int) -> Any:
        from ax.api.client import Client
        from ax.api.configs import RangeParameterConfig
        from ax.utils.common.logger import set_ax_logger_levels

        set_ax_logger_levels(logging.ERROR)
        client = Client(random_seed=seed)
        client.configure_experiment(
            [RangeParameterConfig(name, (0.0, 1.0), "float") for name in _NAMES],
            parameter_constraints=[" + ".join(_NAMES) + " <= 3"] if self.constrained else None,
        )
        client.configure_optimization(", ".join(self.metrics))
        X = torch.rand(400, 6, dtype=torch.float64, generator=torch.manual_seed(seed))
        for x in (X[X.sum(1) < 3] if self.constrained else X)[: self.n]:
            index = client.attach_trial(dict(zip(_NAMES, x.tolist())))
            client.complete_trial(
                index, {m: objective(x.roll(j)[None]).item() for j, m in enumerate(self.metrics)}
            )
        return client


AX_WORKLOADS = {
    "ax": AxWorkload("Ax, our strategy"),
    "ax-objectives": AxWorkload("Ax, our strategy, 3 objectives", metrics=("a", "b", "c")),
    "ax-linear": AxWorkload("Ax, our strategy, a parameter constraint", True),
}
