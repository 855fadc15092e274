"""BoTorch's acquisition functions in closed form, as functions of the posterior's moments."""
