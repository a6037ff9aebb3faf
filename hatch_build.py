"""Compiles the kernel as part of the package's build. Without a working C++17 compiler the build goes on without it.

    python hatch_build.py               compiles it again in place, after a change to its source
    python hatch_build.py sanitized     compiles a variant for the address and undefined-behaviour sanitizers
    python hatch_build.py trial         compiles one variant beside the usual ones, to test the compiler in CXX

The kernel is a plain shared library that is loaded by ctypes, so one wheel serves every version of Python.
"""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PACKAGE = "relaxations/conic/kernel"
HOME = Path(__file__).parent / PACKAGE
REQUIRED = "SBB_REQUIRE_KERNEL"  # with this environment variable, a failure to compile fails the build
WINDOWS = sys.platform == "win32"

if WINDOWS:
    COMMON = "/std:c++17 /utf-8 /fp:precise /fp:contract /MT"  # after setuptools' own flags, which include /O2
    FLAGS = {"portable": "", "avx2": "/arch:AVX2 /DSBB_LANES=4", "avx512": "/arch:AVX512 /DSBB_LANES=8"}
else:
    COMMON = "-std=c++17 -O3 -fno-math-errno -fvisibility=hidden -fPIC -shared"
    # With these a program is rounded alike in any number of lanes, so threads change no answer (see lanes.hpp).
    COMMON += " -fno-tree-vectorize -fno-tree-slp-vectorize"
    # Each compiler must also fuse a product with a sum in the same places, whatever the number type. With `fast`,
    # clang decides that anew for each type. With `on`, g++ before version 14 fuses nothing, which is slower.
    FUSING = {"clang": "-ffp-contract=on", "g++": "-ffp-contract=fast --param=avoid-fma-max-bits=0"}
    FLAGS = {
        "portable": "",
        "avx2": "-mavx2 -mfma -DSBB_LANES=4",
        "avx512": "-mavx512f -mavx512dq -mavx512vl -mfma -DSBB_LANES=8",
        # It also tries what no other variant can on most machines: eight lanes, and lanes without vector types.
        "sanitized": "-O1 -fsanitize=address,undefined -fno-sanitize-recover=all -DSBB_LANES=8 -DSBB_PLAIN_LANES",
    }
    # Compilers differ only where the processor has fused multiply-adds, as every 64-bit ARM has.
    FLAGS["trial"] = FLAGS["avx2" if os.uname().machine in ("x86_64", "amd64") else "portable"]


def platform_tag() -> str:
    """The build's own platform. On macOS that is one architecture, even if Python itself has two."""
    if sys.platform == "darwin":
        version = os.environ.setdefault("MACOSX_DEPLOYMENT_TARGET", "11.0")
        return f"macosx_{version.split('.')[0]}_0_{os.uname().machine}"
    return sysconfig.get_platform().replace("-", "_").replace(".", "_")


def default_variants() -> list[str]:
    return ["portable", "avx2", "avx512"] if platform_tag().endswith(("x86_64", "amd64")) else ["portable"]


def compile_variant(variant: str, folder: Path) -> Path:
    library = folder / f"kernel-{variant}.{'dll' if WINDOWS else 'so'}"
    flags, source = [*COMMON.split(), *FLAGS[variant].split()], str(HOME / "src" / "kernel.cpp")
    with tempfile.TemporaryDirectory() as scratch:
        if WINDOWS:
            _compile_with_setuptools(source, flags, library.name, scratch)
        else:
            words = shlex.split(os.environ.get("CXX") or "c++")
            command = [*words, *FUSING[_family(words)].split(), *flags, source, "-o", library.name]
            subprocess.run(command, cwd=scratch, check=True, capture_output=True)
        library.unlink(missing_ok=True)  # a running process keeps the old one
        shutil.move(Path(scratch, library.name), library)
    return library


def _family(compiler: list[str]) -> str:
    """The name does not tell: on macOS, both `c++` and `g++` are clang."""
    macros = subprocess.run([*compiler, "-dM", "-E", "-x", "c++", os.devnull], check=True, capture_output=True).stdout
    return "clang" if b"__clang__" in macros else "g++"


def _compile_with_setuptools(source: str, flags: list[str], name: str, folder: str) -> None:
    """It finds Visual Studio, and sets up that compiler's environment."""
    from setuptools import errors  # first, since it supplies distutils

    # isort: split
    from distutils.ccompiler import new_compiler

    try:
        compiler = new_compiler()
        compiler.link_shared_object(compiler.compile([source], folder, extra_postargs=flags), name, folder)
    except (errors.BaseError, errors.CCompilerError) as error:
        raise OSError(error) from error


def compile_all(variants: list[str], folder: Path) -> tuple[list[Path], list[str]]:
    """The libraries that were built, and a message for each that was not."""
    built, faults = [], []
    with ThreadPoolExecutor() as pool:
        for variant, future in [(variant, pool.submit(compile_variant, variant, folder)) for variant in variants]:
            try:
                built.append(future.result())
            except OSError as error:
                faults.append(f"The {variant} kernel was not compiled, for want of a working C++ compiler: {error}")
            except subprocess.CalledProcessError as error:
                output = b"".join(part for part in (error.stdout, error.stderr) if isinstance(part, bytes))
                faults.append(f"The {variant} kernel did not compile:\n{output.decode(errors='replace')[-3000:]}")
    return built, faults


class KernelBuildHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        built, faults = compile_all(default_variants(), HOME if version == "editable" else Path(self._scratch.name))
        if faults and os.environ.get(REQUIRED):
            raise RuntimeError("\n".join(faults))
        for fault in faults:
            self.app.display_warning(fault)
        if built and version != "editable":
            build_data["force_include"] |= {str(library): f"{PACKAGE}/{library.name}" for library in built}
            build_data |= {"pure_python": False, "tag": f"py3-none-{platform_tag()}"}

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()


if __name__ == "__main__":
    sys.exit("\n".join(compile_all(sys.argv[1:] or default_variants(), HOME)[1]) or None)
