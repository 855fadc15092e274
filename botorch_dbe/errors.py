"""Errors and warnings. Each inherits from every class that BoTorch uses for the same fault."""

import warnings
from pathlib import Path
from sys import _getframe

from botorch.exceptions.errors import (
    BotorchError,
    BotorchTensorDimensionError,
    CandidateGenerationError,
    InfeasibilityError,
    UnsupportedError,
)
from botorch.exceptions.warnings import OptimizationWarning

from botorch_dbe.runtime.warning_filters import unmuted

_PACKAGE = str(Path(__file__).parent)


class InfeasibleError(InfeasibilityError, CandidateGenerationError):
    """No point satisfies the constraints."""


class NothingFiniteError(CandidateGenerationError, RuntimeError, ValueError):
    """The acquisition function has no finite value at any point tried."""


class IndexOutOfRangeError(ValueError, RuntimeError, IndexError):
    """An index names a feature or a point that does not exist."""


class ShapeError(ValueError, UnsupportedError, RuntimeError, IndexError, AssertionError):
    """Starts or values are misshapen. BoTorch's class depends on which line trips over them."""


class FeatureCountError(BotorchTensorDimensionError, ShapeError):
    """The points and the model differ in their number of features."""


class StartOutsideError(BotorchError, RuntimeError):
    """A start is outside the bounds, or is NaN."""


class UnboundedMethodError(ValueError, RuntimeWarning):
    """The method cannot keep to bounds. BoTorch raises a `RuntimeWarning` for that."""


class NotALikelihoodError(ValueError, AttributeError):
    """What is to be fitted is no marginal log likelihood. BoTorch trips over an attribute."""


class SearchWarning(RuntimeWarning, OptimizationWarning):
    """The search went wrong, and the answer may be poor."""


class Unsupported(Exception):
    """The reason why an evaluator does not apply. It never reaches the caller."""


def no_gradient() -> RuntimeError:
    return RuntimeError(
        "`acq_function` has no gradient with respect to X. Keep its `forward` differentiable, or "
        "pass `options={'with_grad': False}` to use finite differences."
    )


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the caller's line, however deep in this package the cause lies."""
    level, frame = 1, _getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    with unmuted():
        warnings.warn(message, category, stacklevel=level)
