"""Exact Gaussian processes in closed form, on plain arrays and with hand-written gradients.

`reading.py` turns a BoTorch model into a `Surrogate`. `prior/` has its input transforms, kernels
and means, `posterior/` its predictions, and `likelihood/` the loss that fits it. `pullbacks.py`
explains the convention for gradients.
"""
