"""Proofs that tests can take apart and put together again."""

import copy
from functools import cache
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import sbb
from instances.readers.json_format import to_document
from sbb.verify.records import MAGIC, encoded, scan, stored
from sbb.verify.replay import verify


@cache
def proved(name, **settings):
    instance = sbb.read(name)
    with TemporaryDirectory() as folder:
        path = Path(folder, "proof")
        result = sbb.solve(instance, sbb.Options(workers=1, proof=path, **settings))
        return SimpleNamespace(result=result, document=to_document(instance), data=path.read_bytes())


def steps_of(data):
    """Each step as one dictionary, with its arrays under `arrays`."""
    steps = []
    for record in scan(BytesIO(data)):
        arrays = {
            name: (record.reals if kind == "real" else record.indices)(name, *shape)
            for name, (kind, shape, *_) in record.places.items()
        }
        steps.append(copy.deepcopy(record.fields) | {"arrays": arrays})
    return steps


def packed(steps):
    records = (encoded(step, {name: stored(array) for name, array in step["arrays"].items()}) for step in steps)
    return MAGIC + b"".join(records)


def checked(document, data):
    return verify(document, BytesIO(data))


def of_kind(steps, kind):
    return [step for step in steps if step["kind"] == kind]
