"""`accelerate`: a fast view of an acquisition function, for the optimizers that we do not replace."""

from itertools import chain

import torch
from botorch.acquisition.acquisition import AcquisitionFunction
from botorch.acquisition.multioutput_acquisition import MultiOutputAcquisitionFunction

from botorch_dbe.engine.report import Report, publish
from botorch_dbe.evaluators.accelerated import Accelerated
from botorch_dbe.evaluators.chunks import NUMERICAL_ERRORS
from botorch_dbe.evaluators.lean import read_posteriors
from botorch_dbe.gp.recognition import Unsupported, describe_failure


def accelerate(acqf: AcquisitionFunction) -> AcquisitionFunction:
    """The same values and gradients by X, computed by the fastest evaluator that applies.

    The result is a view of `acqf`: attributes and `set_X_pending` go through to it. Whenever `acqf`
    or its model has changed, the evaluator is built anew and checked against `acqf` itself.

    Returns:
        The view, or `acqf` itself if it cannot be sped up.
    """
    if not isinstance(acqf, AcquisitionFunction):
        raise ValueError(f"`acqf` is a {type(acqf).__name__}. Pass an `AcquisitionFunction`.")
    if isinstance(acqf, Accelerated | MultiOutputAcquisitionFunction):
        return acqf
    tensor = next(chain(acqf.parameters(), acqf.buffers()), None)
    try:
        read_posteriors(acqf, torch.device("cpu") if tensor is None else tensor.device)
    except NUMERICAL_ERRORS:
        raise
    except Exception as error:
        reason = str(error) if isinstance(error, Unsupported) else describe_failure("lean", error)
        publish(Report(evaluator="autograd", fallback_reason=reason))
        return acqf
    return Accelerated(acqf)
