"""`python -m botorch_dbe` runs a short comparison with BoTorch, or a script under `patch()`."""

import sys

if __name__ == "__main__":
    if sys.argv[1:]:
        from botorch_dbe.script import run

        sys.exit(run(sys.argv[1:]))
    from botorch_dbe.demo import demo

    demo()
