"""The instances that come with the package."""

from pathlib import Path

FOLDER = Path(__file__).parent / "data"


def shipped_paths() -> dict[str, Path]:
    return {path.stem: path for path in sorted(FOLDER.glob("*.json"))}
