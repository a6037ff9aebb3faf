"""Runs the kernel's tests on the sbb that this Python has installed, in every variant that the processor can run.

It needs pytest, to which it passes its arguments. The tests are copied, since beside the source they would import that.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from relaxations.conic.kernel.library import chosen_variant

if chosen_variant() is None:
    sys.exit("The installed sbb has no kernel, so its tests would all be skipped.")
with tempfile.TemporaryDirectory() as folder:
    shutil.copytree(Path(__file__).resolve().parents[1] / "tests", Path(folder, "tests"))
    command = [sys.executable, "-m", "pytest", "-q", "tests/relaxations/test_kernel.py", *sys.argv[1:]]
    sys.exit(subprocess.run(command, cwd=folder).returncode)
