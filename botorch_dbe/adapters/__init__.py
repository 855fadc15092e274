"""What we know of BoTorch and GPyTorch, and what happens when another release differs from that."""
