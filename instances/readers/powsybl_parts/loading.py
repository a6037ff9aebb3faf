"""Hands a file, a zip file or a folder to pypowsybl's importers, and keeps their warnings."""

import io
import logging
import re
import tempfile
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any

from instances.errors import InputError
from instances.readers.files import blaming, decode, read_bytes, unpack, without_gz
from instances.schema.limits import MAX_FILE_BYTES
from instances.schema.wording import listed

_TEXTS = (".raw", ".rawx", ".uct", ".ucte", ".jiidm")  # XML names its own encoding
_FILES = (*_TEXTS, ".xiidm", ".iidm", ".biidm", ".xml")
SUFFIXES = (*_FILES, ".zip")

_REMEDIES = {
    ".raw": "save it from PSS/E as a RAW file of version 32, 33 or 35",
    ".rawx": "save it from PSS/E as a RAWX file of version 35",
    ".zip": "give a folder or a zip file with the EQ, TP and SSH profiles, and the boundary set that they refer to",
}
_RAW_SECTIONS = 17  # that every version has
_HEADER_BYTES = 20_000  # of a CGMES file, enough for its description of itself
_INJECTION = re.compile(rb":(EnergyConsumer|\w*ConformLoad|SynchronousMachine)\s")
_LOG = logging.getLogger("powsybl")
_LOG.addHandler(logging.NullHandler())  # or else importing pypowsybl prints a warning about its own extras


@dataclass(frozen=True)
class Imported:
    network: Any
    warnings: list[str] = field(default_factory=list)


def is_network(source: object) -> bool:
    return any(kind.__name__ == "Network" and kind.__module__.startswith("pypowsybl") for kind in type(source).__mro__)


def holds_network(path: Path) -> bool:
    return any(map(_suffix_fits, _entries(path))) if path.is_dir() else _suffix_fits(path)


def load(path: Path, content: bytes, encoding: str | None, notes: list[str]) -> Imported:
    """`content` is that of `path`, unless that is a folder. `notes` gets what was assumed, or not read."""
    if path.is_dir():
        entries = _entries(path)
        skipped = [entry.name for entry in entries if not _suffix_fits(entry)]
        found = _within_limit(pair for entry in filter(_suffix_fits, entries) for pair in _folder_entry(entry, skipped))
    else:
        skipped = []
        found = _within_limit(_unzipped(without_gz(path), content, skipped))
    if skipped:
        notes.append(f"these are no network files, and were not read: {listed(skipped)}")
    if not found:
        raise InputError(f"holds no network file; give one whose name ends in {', '.join(_FILES)}")
    is_cgmes = all(name.suffix.lower() == ".xml" and b"rdf-syntax-ns" in own[:_HEADER_BYTES] for name, own in found)
    if len(found) > 1 and not is_cgmes:
        raise InputError(f"holds several networks: {listed(name for name, _ in found)}; give one of them")
    with tempfile.TemporaryDirectory() as folder:  # alone there, since importers also read files of similar names
        if is_cgmes:
            return _import_cgmes(found, Path(folder))
        [(name, content)] = found
        suffix = name.suffix.lower().replace(".ucte", ".uct")
        copy = Path(folder) / f"network{suffix}"
        content = decode(content, encoding, notes).encode() if suffix in _TEXTS else content
        copy.write_bytes(content)
        imported = _import(copy, {})
    if suffix == ".raw" and _is_cut_short(content):
        raise InputError("ends before its last section, with no closing line Q; copy or save it again")
    return imported


def _is_cut_short(raw: bytes) -> bool:
    """The importer takes whatever is there. A whole file has a line Q, or a line 0 after each of its sections."""
    ends = re.findall(rb"^[ \t]*([0Qq])[ \t]*(?:/|$)", raw, re.MULTILINE)
    return ends.count(b"0") == len(ends) < _RAW_SECTIONS


def _suffix_fits(name: PurePath) -> bool:
    return without_gz(Path(name)).suffix.lower() in SUFFIXES


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def _folder_entry(entry: Path, skipped: list[str]) -> Iterator[tuple[Path, bytes]]:
    with blaming(entry.name):
        yield from _unzipped(without_gz(Path(entry.name)), read_bytes(entry), skipped)


def _unzipped(name: Path, content: bytes, skipped: list[str], depth: int = 2) -> Iterator[tuple[Path, bytes]]:
    """The file itself, or the network files in it. CGMES often comes as a zip file of zipped profiles."""
    if name.suffix.lower() != ".zip":
        yield name, content
        return
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            for member in archive.infolist():
                inner = Path(member.filename)
                if member.is_dir() or inner.name.startswith("."):
                    continue
                if not depth or not _suffix_fits(inner):
                    skipped.append(member.filename)
                    continue
                _check_size(member.file_size)
                yield from _unzipped(without_gz(inner), unpack(archive.read(member)), skipped, depth - 1)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"this zip file cannot be unpacked ({error}); pack it again, or give a folder") from None


def _within_limit(files: Iterator[tuple[Path, bytes]]) -> list[tuple[Path, bytes]]:
    """Each content once, since a folder may hold both a zip file and what was unpacked from it."""
    names: dict[bytes, Path] = {}
    total = 0
    for name, content in files:
        _check_size(total := total + len(content))
        names.setdefault(content, name)
    return [(name, content) for content, name in names.items()]


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"unpacks to more than the limit of {MAX_FILE_BYTES // 10**6} MB; load it with pypowsybl.network.load, "
            "and save that as a .biidm file or pass it to sbb.read"
        )


def _import_cgmes(files: list[tuple[Path, bytes]], folder: Path) -> Imported:
    _check_states(files)
    with zipfile.ZipFile(path := folder / "network.zip", "w") as archive:
        for number, (name, content) in enumerate(files):
            is_taken = f"{name.stem}.xml" in archive.namelist()
            archive.writestr(f"{f'{number} ' * is_taken}{name.stem}.xml", content)
    imported = _import(path, {})
    if any(b"GeographicalLocation" in _described(content, b"profile") for _, content in files):
        # With this option the importer loses the SSH profile, so only the coordinates are taken from that import.
        located = _import(path, {"iidm.import.cgmes.post-processors": "cgmesGLImport"}).network
        if len(places := located.get_extensions("substationPosition")):
            imported.network.create_extensions("substationPosition", places)
    return imported


def _described(content: bytes, field: bytes) -> bytes:
    """What a CGMES file's header says of it."""
    return b" ".join(own.strip() for own in re.findall(rb"Model\." + field + rb">([^<]*)<", content[:_HEADER_BYTES]))


def _check_states(files: list[tuple[Path, bytes]]) -> None:
    """Without a word, the importer would mix two states of one network, and take a missing one as 0 MW everywhere."""
    equipment, states = defaultdict(list), defaultdict(list)  # by the authority that made them
    for name, content in files:
        profiles, authority = _described(content, b"profile"), _described(content, b"modelingAuthoritySet")
        if re.search(b"EquipmentCore|CoreEquipment", profiles) and _INJECTION.search(content):
            equipment[authority].append(name)
        if b"SteadyStateHypothesis" in profiles:
            states[authority].append(name)
    for authority, names in states.items():
        if len(names) > max(len(equipment[authority]), 1):
            raise InputError(f"{listed(names)} are several states (SSH) of one network; keep one")
    if sum(map(len, states.values())) < sum(map(bool, equipment.values())):
        lacking = [name for authority, names in equipment.items() if not states[authority] for name in names]
        raise InputError(f"{listed(lacking)} has no state; give a folder or a zip file that has its SSH profile too")


def _import(path: Path, parameters: dict[str, str]) -> Imported:
    import pypowsybl

    with _warnings() as warnings:
        try:
            return Imported(pypowsybl.network.load(path, parameters), warnings)
        except pypowsybl.PyPowsyblError as error:
            # Where no importer takes the file, only the log has the reason.
            reasons = [own for own in warnings if not own.startswith("PSS/E Validation warnings")][:2]
            is_vague = re.search("Unsupported file format|not valid|file is invalid", str(error))
            cause = "; ".join([str(error), *(reasons if is_vague else ())]).replace(str(path), "it")
    remedy = _REMEDIES.get(path.suffix, "correct it, or save it again")
    raise InputError(f"pypowsybl cannot import it ({' '.join(cause.split())[:400].rstrip('.')}); {remedy}")


@contextmanager
def _warnings() -> Iterator[list[str]]:
    messages: list[str] = []

    class Keeper(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            messages.append(record.getMessage())

    keeper, level = Keeper(logging.WARNING), _LOG.level
    _LOG.addHandler(keeper)
    _LOG.setLevel(min(_LOG.getEffectiveLevel(), logging.WARNING))
    try:
        yield messages
    finally:
        _LOG.removeHandler(keeper)
        _LOG.setLevel(level)
