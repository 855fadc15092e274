"""Our optimizers and fit in the place of BoTorch's, for code whose imports cannot be changed."""

from botorch_dbe.patching.switch import patch

__all__ = ["patch"]
