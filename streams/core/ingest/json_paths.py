"""Dotted paths into JSON documents, followed for many documents at once."""

import re
from collections.abc import Iterable
from itertools import chain, repeat
from operator import attrgetter
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np

from forecasters.protocol import Ints

_ROOT = "$."
_ESCAPED = re.compile(r'["\\\x00-\x1f]')
"""A struct cannot have a key with one of these."""
_Tree = dict[str, "_Tree | None"]
"""The keys that are needed of an object. None stands for a value that is needed whole."""


class JsonPath(NamedTuple):
    steps: tuple[str, ...]
    """Each is an object's key, or an array's index."""
    from_root: bool = False
    """Whether it starts at the message, and not at one of the message's records."""

    @classmethod
    def parse(cls, text: str) -> Self:
        r"""Such as `a.b`, `bids.0`, `$.symbol`, or `a\.b` for a key that has a dot."""
        steps = re.split(r"(?<!\\)\.", text.removeprefix(_ROOT))
        if not all(steps):
            raise ValueError(f"{text!r} is not a dotted path, such as instrument.code")
        return cls(tuple(step.replace("\\.", ".") for step in steps), text.startswith(_ROOT))

    def __str__(self) -> str:
        return _ROOT * self.from_root + ".".join(x.replace(".", "\\.") for x in self.steps)


def values_at(documents: list[Any], path: JsonPath) -> list[Any]:
    """None wherever a document has nothing there."""
    for step in path.steps:
        try:
            if documents and isinstance(documents[0], msgspec.Struct):
                documents = list(map(attrgetter(_field(step)), documents))
            else:
                documents = list(map(dict.get, documents, repeat(step)))
        except (TypeError, AttributeError):
            documents = [_child(document, step) for document in documents]
    return documents


def listed_at(
    documents: list[Any], path: JsonPath | None, is_array_a_record: bool
) -> tuple[list[Any], Ints, int]:
    """Give the records at a path, the index of each one's document, and how many have none.

    An array, on the way or at the end, stands for each of its items. What is not JSON is kept.
    """
    found, owners = documents, np.arange(len(documents))
    for step in path.steps if path else ():
        if not step.isdecimal():
            found, owners = _flattened(found, owners, is_array_a_record=False)
        children = values_at(found, JsonPath((step,)))
        if not all(children):
            children = [x if isinstance(x, tuple) else y for x, y in zip(found, children)]  # noqa: B905
        found = children
    found, owners = _flattened(found, owners, is_array_a_record)
    return found, owners, len(documents) - int(np.count_nonzero(np.diff(owners, prepend=-1)))


def decoder_for(records: JsonPath | None, paths: Iterable[JsonPath]) -> msgspec.json.Decoder[Any]:
    """It skips the keys that no path needs, and raises where a document has another shape."""
    tree: _Tree = {}
    for path in paths:
        branch: _Tree | None = tree
        *steps, last = (*(records.steps if records and not path.from_root else ()), *path.steps)
        for step in steps:
            branch = None if branch is None else branch.setdefault(step, {})
        if branch is not None:
            branch[last] = None
    return msgspec.json.Decoder(_type_of(tree))


def _type_of(tree: _Tree | None) -> Any:
    """Objects become structs, which are far cheaper to make than dicts."""
    if tree is None or any(key.isdecimal() or _ESCAPED.search(key) for key in tree):
        return Any
    fields = [(_field(key), _type_of(branch), None) for key, branch in tree.items()]
    kind: Any = msgspec.defstruct("Object", fields, rename={_field(x): x for x in tree}, gc=False)
    return kind | list[kind] | None


def _field(key: str) -> str:
    return f"key_{key.encode().hex()}"


def _child(document: Any, step: str) -> Any:
    if type(document) is list:
        return document[int(step)] if step.isdecimal() and int(step) < len(document) else None
    if isinstance(document, msgspec.Struct):
        return getattr(document, _field(step), None)
    return document.get(step) if type(document) is dict else None


def _flattened(found: list[Any], owners: Ints, is_array_a_record: bool) -> tuple[list[Any], Ints]:
    if list not in (types := set(map(type, found))):
        return found, owners
    if is_array_a_record:
        found = [x if type(x) is list and x and type(x[0]) is list else [x] for x in found]
    elif len(types) > 1:
        found = [x if type(x) is list else [x] for x in found]
    return list(chain.from_iterable(found)), owners.repeat(list(map(len, found)))
