"""python verify INSTANCE.json PROOF [--json]"""

import sys
from importlib import import_module
from pathlib import Path

if __name__ == "__main__":
    package = __package__
    if not package:  # run as a folder, so Python has not loaded it as a package
        folder = Path(__file__).resolve().parent
        sys.path[0] = str(folder.parent)
        package = folder.name
    sys.exit(import_module(f"{package}.command").main())
