"""`python -m botorch_dbe.benchmarks`: measurements beside BoTorch. Only the command is public."""

IS_USERS_CODE = True  # So `patch()` redirects the rows' calls like any.
