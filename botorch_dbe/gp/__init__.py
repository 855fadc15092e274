"""Gaussian processes in closed form, on plain arrays and with hand-written gradients.

`prior/` has input transforms and kernels, `posterior/` predictions, and `density/` the log
densities that a fit follows. `pullbacks.py` explains the convention for gradients.
"""
