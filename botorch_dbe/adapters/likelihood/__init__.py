"""The loss that GPyTorch fits by, and its gradient, in closed form."""
