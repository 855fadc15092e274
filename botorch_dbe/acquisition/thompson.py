"""Thompson sampling: functions of drawn sample paths, and not of a posterior's moments."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from botorch_dbe.acquisition.closed_form import ClosedForm
from botorch_dbe.errors import Unsupported, no_gradient
from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.batch_member import BatchMember
from botorch_dbe.gp.posterior.paths import SamplePaths
from botorch_dbe.gp.pullbacks import added

# From `b x q x m` values of paths and their `b x q x d` points to `b x q` values.
Objective = Callable[[Tensor, Tensor], Tensor]


def weighted_sum(
    paths: SamplePaths,
    numbers: np.ndarray,
    members: np.ndarray | None,
    objective: Objective | None,
    weigh: Callable[[Array], Array],
) -> ClosedForm:
    """Σ weightᵢ objective(path(xᵢ)) over the points of a q-batch.

    Args:
        paths: The sample paths.
        numbers: `q`, the path of each point.
        members: For an ensemble, `q x m`: the member for each point and output.
        objective: It runs under autograd. None stands for the only output itself.
        weigh: From the `b x q` objectives to their weights, which are piecewise constant.
    """
    xp, q, m = paths.xp, len(numbers), len(paths.outputs)
    indices = xp.from_numpy(numbers)

    def of_values_and_points(both: Tensor) -> Tensor:
        assert objective is not None
        values = objective(both[..., :m].clone(), both[..., m:].clone())
        if values.shape != both.shape[:2]:
            raise Unsupported("the objective does not give one value for each point")
        return values

    called = BatchMember(xp, paths.dtype).by_autograd(of_values_and_points)

    def function(X: Array, gradient: bool) -> tuple[Array, Array | None]:
        b, _, d = X.shape
        own_members = None if members is None else np.tile(members, (b, 1))
        Y, to_points = paths(X.reshape(b * q, 1, d), xp.tile(indices, (b,)), own_members)
        if objective is None:
            values = Y.reshape(b, q)
        else:
            values, through_objective = called(xp.concatenate([Y.reshape(b, q, m), X], -1))
        weights = weigh(values)
        total = (weights * values).sum(-1)
        if not gradient:
            return total, None
        by_Y, by_X = weights, None
        if objective is not None:
            by_both = through_objective(weights)
            if by_both is None:
                raise no_gradient()
            by_Y, by_X = by_both[..., :m], by_both[..., m:]
        through_paths: Array = to_points(by_Y.reshape(b * q, m))
        return total, added(through_paths.reshape(b, q, d), by_X)

    return ClosedForm(function, max(paths.chunk // q, 1))
