"""Keeps the restarts of a hypervolume knowledge gradient apart when they share a batch.

BoTorch 0.18 reshapes the fantasies' points from `b x num_fantasies` to `num_fantasies x b` without
a transpose. So in a batch, each row is valued with Pareto sets of other rows. We transpose them
beforehand, and each row then gets the value that it has alone.
"""

from typing import Any

import torch
from botorch.acquisition.multi_objective.hypervolume_knowledge_gradient import (
    qHypervolumeKnowledgeGradient,
)
from torch import Tensor
from torch.nn import Module


def with_separate_rows(acqf: Any, modules: list[Module]) -> Any:
    """`acqf`, or a stand-in if any of its `modules` may mix the rows of a batch."""
    for module in modules:
        if isinstance(module, qHypervolumeKnowledgeGradient) and module.num_fantasies > 1:
            return HypervolumeKnowledgeGradientByRow(acqf, module.num_fantasies, module.num_pareto)
    return acqf


class HypervolumeKnowledgeGradientByRow(Module):
    """Gives each of the `b x q x d` rows the value that `function` gives it alone.

    A subclass, or a later BoTorch, may need no transpose. So the first batches serve as a test.
    """

    def __init__(self, function: Module, num_fantasies: int, num_pareto: int) -> None:
        super().__init__()
        self.function = function
        self._log = getattr(function, "_log", False)
        self._sets = num_fantasies, num_pareto
        self._found: dict[str, bool] = {}  # A dictionary, so that the lean copy shares it.

    def forward(self, X: Tensor) -> Tensor:
        if len(X) == 1 or X.shape[1] < self._sets[0] * self._sets[1]:
            return self.function(X)
        if not self._found:
            self._test(X.detach())
        if not self._found:
            return self._one_by_one(X)
        return self.function(self._transposed(X) if self._found["mixes"] else X)

    def _transposed(self, X: Tensor) -> Tensor:
        num_fantasies, num_pareto = self._sets
        q = X.shape[1] - num_fantasies * num_pareto
        sets = X[:, q:].unflatten(1, self._sets)  # b x num_fantasies x num_pareto x d
        return torch.cat([X[:, :q], sets.transpose(0, 1).reshape(X[:, q:].shape)], dim=1)

    def _one_by_one(self, X: Tensor) -> Tensor:
        return torch.cat([self.function(row).reshape(1) for row in X.split(1)])

    @torch.no_grad()
    def _test(self, X: Tensor) -> None:
        """Notes whether the function mixes the rows, if two rows made from `X` show it clearly."""
        pair = torch.stack([X[0], X[-1].flip(0)])
        alone = self._one_by_one(pair)
        as_given, transposed = (
            float((self.function(rows).flatten() - alone).abs().max())
            for rows in (pair, self._transposed(pair))
        )
        round_off = 1e3 * torch.finfo(X.dtype).eps * float(alone.abs().max())
        if as_given > max(100 * transposed, round_off):
            self._found["mixes"] = True
        elif transposed > max(100 * as_given, round_off):
            self._found["mixes"] = False
