"""The base of every record that mirrors a file."""

import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from instances.errors import InputError
from instances.schema.wording import explain

Id = int | str
Series = float | list[float]  # one number, or one per period
Limit = float | list[float | None] | None  # a series in which None means no limit


class Record(BaseModel):
    # defer_build: most records are only ever validated inside another, so building each on import wastes start-up time.
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True, defer_build=True)


class Stated(Record):
    """A record that the user states, so that a fault in it is an `InputError`."""

    named_in_errors: ClassVar[bool] = True

    if not TYPE_CHECKING:  # type checkers keep each record's own signature

        def __init__(self, /, **data: object) -> None:
            try:
                super().__init__(**data)
            except ValidationError as error:
                message = explain_fault(type(self), error, data)
                if self.named_in_errors:
                    key = f" {data['id']!r}" if "id" in data else ""
                    message = f"{self.noun()}{key}: {message}"
                raise InputError(message) from None

        # Nested records then bypass this method, and their errors keep the whole path.
        __init__.__pydantic_base_init__ = True

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """Unlike pydantic's own, it checks the new values, and refuses a field that does not exist."""
        copy = super().model_copy(deep=deep)
        stated = {name: getattr(copy, name) for name in self.model_fields_set}
        return type(self)(**stated | self.by_name(update)) if update else copy

    @classmethod
    def by_name(cls, fields: Mapping[str, Any]) -> dict[str, Any]:
        """With Python's name in place of a file's, such as `from_bus` for `from`."""
        names = {own.serialization_alias: name for name, own in cls.model_fields.items() if own.serialization_alias}
        return {names.get(key, str(key)): value for key, value in fields.items()}

    @classmethod
    def noun(cls) -> str:
        """What messages and results call it: the class's name, in lower case."""
        return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cls.__name__).lower()


def explain_fault(record: type[BaseModel], error: ValidationError, data: dict[str, Any]) -> str:
    """Says where in `data` the first fault lies, with the nouns and the keys of the records inside `record`."""
    inner = dict(_inner_records(record))
    keys = {name: _keys(own) for name, own in inner.items()} | {"": _keys(record)}
    nouns = {name: own.noun() for name, own in inner.items() if "id" in own.model_fields}
    return explain(error, data, keys, nouns)


def _keys(record: type[BaseModel]) -> list[str]:
    return [field.serialization_alias or name for name, field in record.model_fields.items() if field.repr]


def _inner_records(record: type[BaseModel]) -> Iterator[tuple[str, type[Stated]]]:
    for name, field in record.model_fields.items():
        kinds = (field.annotation, *get_args(field.annotation))
        for candidate in (*kinds, *(inner for kind in kinds[1:] for inner in get_args(kind))):  # as in list[X] | None
            if isinstance(candidate, type) and issubclass(candidate, Stated):
                yield name, candidate
                yield from ((f"{name}.{path}", inner) for path, inner in _inner_records(candidate))
