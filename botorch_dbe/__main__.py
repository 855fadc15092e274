"""`python -m botorch_dbe` compares us with BoTorch, checks a device, or runs a patched program."""

import sys


def main(arguments: list[str]) -> int:
    """Each part is imported only when it is wanted: the runner must not load torch."""
    if not arguments:
        from botorch_dbe.demo import demo

        demo()
        return 0
    if arguments[0].partition("=")[0] == "--device":
        from botorch_dbe.device_check import check_device

        return check_device(" ".join(arguments).removeprefix("--device")[1:])
    from botorch_dbe.patching.runner import run

    return run(arguments)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
