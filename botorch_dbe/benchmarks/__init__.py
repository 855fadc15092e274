"""`python -m botorch_dbe.benchmarks`: measurements beside BoTorch. Only the command is public."""
