"""`python -m botorch_dbe` runs a short comparison with BoTorch, or a program under `patch()`."""

import sys

if __name__ == "__main__":
    if sys.argv[1:]:
        from botorch_dbe.patching.runner import run

        sys.exit(run(sys.argv[1:]))
    from botorch_dbe.demo import demo

    demo()
