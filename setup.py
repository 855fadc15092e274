from contextlib import suppress
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import FileError

# None of these changes a result, as `-ffast-math` would: they only let loops be vectorized.
GNU = ["-std=c++17", "-O3", "-g0", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"]


class Build(build_ext):
    def run(self):
        super().run()
        # Python started in a checkout imports that, not what `pip install .` made of it.
        with suppress(OSError, FileError):  # The sources may be read-only.
            self.copy_extensions_to_source()

    def build_extension(self, extension):
        if self.compiler.compiler_type == "msvc":
            extension.extra_compile_args = ["/std:c++17", "/O2", "/utf-8"]
        else:
            extension.extra_compile_args = [
                *GNU,
                "-pthread",
                "-fvisibility=hidden",
                "-Wall",
                "-Wextra",
            ]
            extension.extra_link_args = ["-pthread"]
        super().build_extension(extension)


loops = Extension(
    "botorch_dbe.native._loops",
    sorted(glob("botorch_dbe/native/*.cpp")),
    depends=sorted(glob("botorch_dbe/native/*.h")),
    optional=True,  # Without it, everything runs as array code.
)
setup(ext_modules=[loops], cmdclass={"build_ext": Build})
