"""All that a fit asks of its loss: raw parameters in, values and gradients out."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from botorch_dbe.adapters.likelihood.layout import Layout
from botorch_dbe.adapters.likelihood.units import Units


class Loss(ABC):
    """The negative of an `mll`, per observation, for B GPs that can be fitted independently.

    A loss that does not split so has B = 1, and is the sum over any batch.

    Attributes:
        hyper: The parameters that the solver moves.
        units: The scales of the data.
        is_regression: Whether each loss is a Gaussian density of the targets, so that it can be
            compared with that of white noise.
        has_hessian: Whether `with_hessian` exists, and is worth its cost.
    """

    hyper: Layout
    units: Units
    is_regression = True
    has_hessian = False

    @abstractmethod
    def __call__(
        self, rows: Sequence[int], raw: np.ndarray, gradient: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `k` losses and `k x size` gradients of the GPs in `rows`, at their `raw` values.

        Without `gradient`, the gradients may be left at 0.
        """

    @abstractmethod
    def log_prior(self, row: int, raw: np.ndarray) -> float:
        """The priors' log density for one GP, which the rescue takes out of its loss."""

    def with_hessian(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For a single GP: as a call, and an estimate of the Hessian of the loss without priors."""
        raise NotImplementedError

    def prior_gradient(self, raw: np.ndarray) -> np.ndarray:
        """For a loss with a Hessian: the gradients of its priors' part at `k x size` values."""
        raise NotImplementedError

    def finish(self, raw: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Gives the model the `B x size` raw values, and whatever the loss has solved for itself.

        Returns the losses that the `mll` must now have, where ours were `values`.
        """
        self.hyper.write(raw)
        return values

    @property
    def jitter(self) -> float:
        """The most that any evaluation had to add to a diagonal; inf if none was enough."""
        return 0.0

    def input_spread(self) -> float:
        """How many lengthscales the farthest input lies from the inputs' mean, as the model is."""
        return 0.0
