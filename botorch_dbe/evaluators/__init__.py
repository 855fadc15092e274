"""Value and gradient of a batch of points: fused, on a lean posterior, or by autograd."""
