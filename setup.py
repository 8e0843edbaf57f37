"""Build the l1 kernel. All else is in pyproject.toml.

It is a plain C library that needs no header of Python's or torch's. Without a compiler the package
installs all the same, and solves on tensors.
"""

import zlib
from pathlib import Path

from setuptools import Extension, setup

FILES = sorted(Path("dgff_torch/solvers/l1/kernel/c").glob("*.[ch]"))
CHECKSUM = zlib.crc32(b"".join(file.read_bytes() for file in FILES))

kernel = Extension(
    "dgff_torch.solvers.l1.kernel._compiled",
    sources=[file.as_posix() for file in FILES if file.suffix == ".c"],
    depends=[file.as_posix() for file in FILES],
    define_macros=[("CHECKSUM", f"{CHECKSUM}u")],
    extra_compile_args=[
        "-O2",
        "-g0",
        "-ffp-contract=fast",
        "-fno-math-errno",
        "-fvisibility=hidden",
    ],
    libraries=["m"],
    optional=True,
    py_limited_api=True,
)
setup(ext_modules=[kernel], options={"bdist_wheel": {"py_limited_api": "cp310"}})
