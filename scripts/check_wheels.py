"""Builds the package for each platform and compiler, and tests what can run on x86-64 Linux.

    python scripts/check_wheels.py [check ...]

Run it in an environment with the extra `test`. `docs/contributing.md` lists the programs that it
needs. It keeps the tools and the other platforms' Pythons in its folder for the next run.
"""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from argparse import ArgumentParser
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
BUILD_NEEDS = tomllib.loads((ROOT / "pyproject.toml").read_text())["build-system"]["requires"]
TOOLS = [
    "abi3audit",
    "auditwheel",
    "build",
    "patchelf",
    "setuptools>=70.1",
    "twine",
    "uv",
    *(need.partition(";")[0] for need in BUILD_NEEDS if need.startswith("ziglang")),
]
TESTED = [
    "botorch",
    "greenlet",
    "hypothesis",
    "pytest",
    "pytest-xdist",
    "scipy<1.18",
    "tqdm",
]
LOOP_TESTS = ["-m", "pytest", "-n0", "-q", "test/native", "test/engine/test_nuts_sampler.py"]
# Those tests are about the choice of AVX2, which such a build does not have.
TESTS_WITHOUT_AVX2 = [*LOOP_TESTS, "-k", "not _instructions"]
EXTENSION = "botorch_dbe/native/_loops.abi3.so"
STRICT = "-Werror -pedantic-errors"


def run(*command: object, cwd: Path = ROOT, **variables: Any) -> str:
    """The output of a command, which has to succeed. Keywords are environment variables."""
    words = list(map(str, command))
    print("  $", *(word if len(word) < 40 else Path(word).name for word in words), flush=True)
    # With CI set, the tests fail where the loops are missing, and do not skip.
    environment = os.environ | {"CI": "1", "PYTHONPATH": ""}
    environment |= {name: str(value) for name, value in variables.items()}
    done = subprocess.run(
        words,
        cwd=cwd,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    require(done.returncode == 0, done.stdout)
    if summary := re.search(r"^\d+ passed.*", done.stdout, re.MULTILINE):
        print("   ", summary[0], flush=True)
    return done.stdout


def require(holds: object, message: str) -> None:
    if not holds:
        raise SystemExit(f"{message}\nThe check failed.")


class Workshop:
    """A folder for the tools, the builds and the installations."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()

    def empty(self, name: str) -> Path:
        shutil.rmtree(self.folder / name, ignore_errors=True)
        (self.folder / name).mkdir(parents=True)
        return self.folder / name

    @cached_property
    def tools(self) -> Path:
        run(sys.executable, "-m", "venv", self.folder / "tools")
        run(self.folder / "tools/bin/pip", "install", *TOOLS)
        return self.folder / "tools/bin"

    @cached_property
    def sdist(self) -> Path:
        folder = self.empty("sdist")
        run(self.tools / "python", "-m", "build", "--sdist", "--outdir", folder)
        return next(folder.glob("*.tar.gz"))

    def sources(self, name: str) -> Path:
        """A new copy of the sdist's files."""
        folder = self.empty(name)
        shutil.unpack_archive(self.sdist, folder)
        return next(folder.iterdir())

    def from_conda_forge(self, name: str, *arguments: str) -> Path:
        """The folder of an environment, which is made once."""
        prefix = self.folder / name
        if not prefix.exists():
            where = ["--prefix", prefix, "--channel", "conda-forge"]
            run("micromamba", "create", "--yes", *where, *arguments)
        return prefix

    def python(self, platform: str, version: str) -> Path:
        """The folder of conda-forge's Python for that platform."""
        name = f"python-{version}-{platform}"
        return self.from_conda_forge(name, "--platform", platform, f"python={version}")

    def audit(self, built: Path) -> None:
        """A wheel or a bare extension uses only Python 3.11's limited API."""
        run(self.tools / "abi3audit", "--strict", "--assume-minimum-abi3", "3.11", built)

    def packages(self, name: str, version: str, platform: str, *wanted: str) -> Path:
        """A folder with wheels for another Python or platform. pip would mistake their needs."""
        site = self.folder / f"packages-{name}"
        where = ["--target", site, "--python-version", version, "--python-platform", platform]
        run(self.tools / "uv", "pip", "install", "--system-certs", "--no-build", *where, *wanted)
        return site

    def build(self, name: str, compiler: str, flags: str = "", linker: str = "") -> Path:
        """Sources with the extension built in place. Any warning is an error."""
        sources = self.sources(name)
        command = [sys.executable, "setup.py", "build_ext", "--inplace"]
        flags, linker = f"{STRICT} {flags}", f"{compiler} -shared {linker}"
        compilers = {"CC": compiler, "CXX": compiler, "LDSHARED": linker, "LDCXXSHARED": linker}
        log = run(*command, cwd=sources, CFLAGS=flags, CXXFLAGS=flags, **compilers)
        require((sources / EXTENSION).exists(), log)  # The build is optional.
        return sources

    def installed(self, name: str, what: object) -> Path:
        """A folder outside the checkout, with the package as pip installs it and with the tests."""
        site, sources = self.empty(name), self.sources("tests")
        run(self.tools / "pip", "install", "--no-deps", "--no-cache-dir", "--target", site, what)
        shutil.copytree(sources / "test", site / "test")
        shutil.copy(sources / "setup.cfg", site)
        return site


def demo(*python: object, cwd: Path, **variables: object) -> None:
    output = run(*python, "-m", "botorch_dbe", cwd=cwd, **variables)
    require("runs on compiled loops" in output, output)


def wheel(shop: Workshop) -> None:
    """GCC builds a wheel from the sdist. It passes the audits, and the tests on Python 3.13."""
    folder = shop.empty("wheel")
    build = [shop.tools / "python", "-m", "build", "--wheel", "--outdir", folder]
    run(*build, cwd=shop.sources("gcc"), CC="gcc", CXX="g++", CXXFLAGS=STRICT)
    path = f"{shop.tools}{os.pathsep}{os.environ['PATH']}"
    run(shop.tools / "auditwheel", "repair", *folder.glob("*.whl"), cwd=folder, PATH=path)
    (repaired,) = folder.glob("wheelhouse/*.whl")
    print("   ", repaired.name)
    require("-cp311-abi3-" in repaired.name, "It does not serve Python 3.11 and later.")
    shop.audit(repaired)
    run(shop.tools / "twine", "check", "--strict", repaired, shop.sdist)
    site = shop.installed("from-wheel", repaired)
    demo(sys.executable, cwd=site)
    python = shop.python("linux-64", "3.13") / "bin/python"
    packages = shop.packages("3.13", "3.13", "x86_64-manylinux_2_28", "torch==2.13.0", *TESTED)
    run(python, *LOOP_TESTS, cwd=site, PYTHONPATH=packages)


def git(shop: Workshop) -> None:
    """An installation from a git URL runs the demo. The tests do that for the sdist."""
    demo(sys.executable, cwd=shop.installed("from-git", f"git+{ROOT.absolute().as_uri()}"))


def clang(shop: Workshop) -> None:
    """Clang's build passes the tests."""
    run(sys.executable, *LOOP_TESTS, cwd=shop.build("clang", "clang++"))


def aarch64(shop: Workshop) -> None:
    """GCC's build for 64-bit ARM passes the tests under qemu."""
    python = shop.python("linux-aarch64", "3.12")
    sources = shop.build("aarch64", "aarch64-linux-gnu-g++", f"-I{python}/include/python3.12")
    # This torch's wheel for ARM comes without CUDA.
    packages = shop.packages("arm", "3.12", "aarch64-manylinux_2_28", "torch==2.9.1", *TESTED)
    qemu = ["qemu-aarch64", "-cpu", "neoverse-n1", "-L", "/usr/aarch64-linux-gnu"]
    run(*qemu, python / "bin/python3.12", *TESTS_WITHOUT_AVX2, cwd=sources, PYTHONPATH=packages)


def windows(shop: Workshop) -> None:
    """Zig's clang builds for Windows as setup.py has it do there, and the tests pass under Wine."""
    prefix = shop.python("win-64", "3.11")  # Later ones crash Wine 8 and Zig does not run in it.
    sources = shop.sources("windows")
    build = ["setup.py", "build_ext", "--inplace", "-I", prefix / "include", "-L", prefix / "libs"]
    log = run(shop.tools / "python", *build, cwd=sources, _PYTHON_HOST_PLATFORM="win-amd64")
    require(not re.search(r"botorch_dbe/native/\S+ (warning|error)", log), log)
    built = sources / EXTENSION
    require(built.exists() and built.read_bytes().startswith(b"MZ"), log)
    built = built.rename(built.with_name("_loops.pyd"))
    shop.audit(built)

    packages = shop.packages("windows", "3.11", "windows", "torch==2.13.0", *TESTED)
    wine: dict[str, Any] = {
        "PYTHONPATH": f"Z:{packages}",
        "WINEPREFIX": shop.folder / "wine",
        "WINEDEBUG": "-all",
        "WINEDLLOVERRIDES": "ucrtbase=n,b",  # Python's own C runtime, as Wine's lacks functions.
        "KMP_AFFINITY": "disabled",  # Or torch asks Wine for NUMA nodes.
    }
    run("wine", "winecfg", "-v", "win10", **wine)
    demo("wine", prefix / "python.exe", cwd=sources, **wine)
    run("wine", prefix / "python.exe", *LOOP_TESTS, cwd=sources, **wine)


def macos(shop: Workshop) -> None:
    """Zig's clang compiles and links for Apple silicon. Nothing here can run the result."""
    python = shop.python("osx-arm64", "3.12")
    zig = f"{shop.tools}/python -m ziglang c++ -target aarch64-macos"
    include = f"-I{python}/include/python3.12"
    sources = shop.build("macos", zig, include, "-undefined dynamic_lookup")
    built = sources / EXTENSION
    require(built.read_bytes().startswith(b"\xcf\xfa\xed\xfe\x0c"), "It is no Mach-O file for ARM.")
    shop.audit(built)


def standard(shop: Workshop) -> None:
    """The branches for compilers other than GCC and Clang, such as MSVC, are standard C++17."""
    sources = shop.build("standard", "g++", "-DSTANDARD_ONLY")
    run(sys.executable, *TESTS_WITHOUT_AVX2, cwd=sources)


def workflows(shop: Workshop) -> None:
    """GitHub's workflows pass actionlint."""
    prefix = shop.from_conda_forge("actionlint", "actionlint", "shellcheck")
    run(prefix / "bin/actionlint", "-shellcheck", prefix / "bin/shellcheck")


CHECKS: dict[str, Callable[[Workshop], None]] = {
    check.__name__: check
    for check in (workflows, wheel, git, clang, standard, aarch64, windows, macos)
}


def main() -> None:
    parser = ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checks", nargs="*", help=f"any of {', '.join(CHECKS)}; by default all")
    parser.add_argument("--folder", type=Path, default=ROOT / "build" / "wheels")
    given = parser.parse_args()
    if unknown := set(given.checks) - set(CHECKS):
        parser.error(f"{', '.join(unknown)} is no check. Pass any of {', '.join(CHECKS)}.")
    shop = Workshop(given.folder)
    for name in given.checks or CHECKS:
        print(f"{name}: {CHECKS[name].__doc__}", flush=True)
        CHECKS[name](shop)
    print("All checks passed.")


if __name__ == "__main__":
    main()
