"""Our fit and optimizer as parts of an Ax generation strategy.

Import this module before loading an experiment that was saved with them.
"""

try:
    from botorch_dbe.ax.acquisition import DecoupledAcquisition
    from botorch_dbe.ax.fit import FusedMarginalLogLikelihood
    from botorch_dbe.ax.strategy import decoupled_generation_step, decoupled_generation_strategy
except ImportError as error:
    raise ImportError(
        "`botorch_dbe.ax` needs Ax 1.3.1 or later. Install the extra `ax`: `botorch_dbe[ax]`."
    ) from error

__all__ = [
    "DecoupledAcquisition",
    "FusedMarginalLogLikelihood",
    "decoupled_generation_step",
    "decoupled_generation_strategy",
]
