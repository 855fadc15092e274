"""Evaluators give an acquisition function's values and gradients at `b x q x d` NumPy points.

From fastest to most general: `Fused` is a closed form throughout, `Lean` runs the function's own
`forward` on a closed-form posterior, and `Autograd` calls the function as it is.
"""
