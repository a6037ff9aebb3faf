"""Runs the README's first command with the sbb that this Python has installed, and checks which solver did the work.

python .ci/try_installed.py                    it must run on the native kernel
python .ci/try_installed.py --without-kernel   it must run on Clarabel, and its log must say why
"""

import json
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path


def sbb(*arguments: str, folder: str) -> str:
    """Returns the log. It runs in another folder, so that only the installed files can be imported."""
    command = [Path(sysconfig.get_path("scripts"), "sbb"), *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8", errors="replace")
    if done.returncode:
        sys.exit(f"sbb {' '.join(arguments)} ended with code {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stderr


def main(with_kernel: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        log = sbb("solve", "A-curt-4", "-o", "result.json", folder=folder)
        sbb("check", "A-curt-4", "result.json", folder=folder)
        sbb("report", "result.json", "-o", "report.html", folder=folder)
        result = json.loads(Path(folder, "result.json").read_bytes())
    native = result["statistics"]["native_solves"]
    fallback = result["statistics"]["fallback_solves"]
    print(f"{result['status']}; kernel {result['versions']['kernel']}: {native} solves; Clarabel: {fallback}")
    if result["status"] != "optimal":
        sys.exit("The optimum was not proved.")
    if with_kernel and not fallback < 0.02 * native:
        sys.exit("The kernel did not do the work.")
    if not with_kernel and (native or "lacks the native kernel" not in log):
        sys.exit(f"The log should say that the kernel is missing:\n{log}")


if __name__ == "__main__":
    main(with_kernel="--without-kernel" not in sys.argv)
