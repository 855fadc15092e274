"""The third stage: feasibility, post-processing and its repair, and the final values."""
