"""`accelerate`: a fast view of an acquisition function, for optimizers that we do not replace."""

from itertools import chain

import torch
from botorch.acquisition.acquisition import AcquisitionFunction

from botorch_dbe.adapters.compat import MultiOutputAcquisitionFunction
from botorch_dbe.adapters.recognition import with_fallback
from botorch_dbe.engine.report import Report, publish
from botorch_dbe.evaluators.accelerated import Accelerated
from botorch_dbe.evaluators.chunks import NUMERICAL_ERRORS
from botorch_dbe.evaluators.lean.evaluator import read_posteriors


def accelerate(acqf: AcquisitionFunction) -> AcquisitionFunction:
    """Speed up an acquisition function, for use with any optimizer.

    The result is a view of `acqf`, with the same values and the same gradients by X. Attributes and
    `set_X_pending` go through to `acqf`. Whenever `acqf` or its model has changed, the fastest
    evaluator that applies is built anew and checked against `acqf` itself.

    Args:
        acqf: An acquisition function, which maps `b x q x d` points to `b` values.

    Returns:
        The view, or `acqf` itself if it cannot be sped up. The view has no gradients by the
        model's hyperparameters.

    Example:
        >>> import torch
        >>> from botorch.acquisition import qLogExpectedImprovement
        >>> from botorch.models import SingleTaskGP
        >>> from botorch.optim import optimize_acqf_discrete_local_search
        >>> from botorch_dbe import accelerate
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sum(dim=-1, keepdim=True)
        >>> acqf = qLogExpectedImprovement(SingleTaskGP(X, Y), best_f=Y.max())
        >>> levels = [torch.linspace(0, 1, 5, dtype=torch.float64)] * 2
        >>> candidate, value = optimize_acqf_discrete_local_search(accelerate(acqf), levels, q=1)
        >>> candidate.shape
        torch.Size([1, 2])
    """
    if not isinstance(acqf, AcquisitionFunction):
        raise ValueError(f"`acqf` is a {type(acqf).__name__}. Pass an `AcquisitionFunction`.")
    if isinstance(acqf, Accelerated | MultiOutputAcquisitionFunction):
        return acqf
    tensor = next(chain(acqf.parameters(), acqf.buffers()), None)
    device = torch.device("cpu") if tensor is None else tensor.device

    def view() -> AcquisitionFunction:
        read_posteriors(acqf, device)
        return Accelerated(acqf)

    def itself(reason: str) -> AcquisitionFunction:
        publish(Report(evaluator="autograd", fallback_reason=reason, device=device.type))
        return acqf

    return with_fallback("lean", view, itself, NUMERICAL_ERRORS)
