"""The parts of a GP prior, with their gradients by the inputs: transforms, kernels and means."""
