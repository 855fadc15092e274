"""Acquisition functions in closed form, as formulas in the posterior's moments.

Gradients are written by hand, in reverse mode. `by_x` is the derivative of the acquisition value
with respect to x. A step returns its results with a pullback: a function from the derivatives by
those results to the derivatives by its inputs. `xp` is the array backend, NumPy's or torch's.

Shapes have b q-batches of q points in d dimensions, m outputs and S Monte Carlo samples.
"""
