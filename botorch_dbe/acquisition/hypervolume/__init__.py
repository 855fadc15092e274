"""Expected hypervolume improvement, and the box decomposition that it sums over."""
