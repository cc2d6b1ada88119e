"""Read and write a head: head.json describes it and its training, and head.npz has its weights."""

import hashlib
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from forecasters.timesfm.head import Weights
from streams.core.config import ReturnKind
from streams.core.times import parse_time
from streams.errors import TailgaugeError

HEAD_FORMAT = 1
CARD, NUMBERS = "head.json", "head.npz"


class _CardFormat(msgspec.Struct):
    format: int


class Card(_CardFormat, kw_only=True):
    """Describes a head. docs/timesfm.md says what each field is."""

    weights: str
    weights_sha256: str
    bar: str
    returns: ReturnKind
    window: int
    stride: int
    levels: list[float]
    validated_from: str
    trained_through: str
    run: str
    best_epoch: int
    validation_losses: list[float]
    sha256: str = ""


class TrainedHead(NamedTuple):
    card: Card
    weights: Weights
    trained_through: int


def write_head(folder: Path, card: Card, weights: Weights) -> None:
    """Write the weights and then the card, so a folder that has a card is complete."""
    numbers = to_npz(dict(sorted(weights.items())))  # Resuming reorders them.
    replace_file(folder / NUMBERS, numbers)
    card = msgspec.structs.replace(card, sha256=hashlib.sha256(numbers).hexdigest())
    replace_file(folder / CARD, msgspec.json.format(msgspec.json.encode(card)) + b"\n")


def read_head(folder: Path) -> TrainedHead:
    if not (folder / CARD).is_file():
        raise TailgaugeError(
            f"There is no head in {folder}. Make one, or finish it, with `tailgauge finetune TAPE "
            f"--out {folder}`."
        )
    try:
        text = (folder / CARD).read_bytes().removeprefix(b"\xef\xbb\xbf")
        if (version := msgspec.json.decode(text, type=_CardFormat).format) > HEAD_FORMAT:
            raise TailgaugeError(
                f"The head in {folder} has format {version}, and this tailgauge reads up to "
                f"{HEAD_FORMAT}. Upgrade tailgauge."
            )
        card, numbers = msgspec.json.decode(text, type=Card), (folder / NUMBERS).read_bytes()
        if hashlib.sha256(numbers).hexdigest() != card.sha256:
            raise ValueError(f"{NUMBERS} is not the file that {CARD} describes")
        weights = dict(np.load(io.BytesIO(numbers)))
        if weights["es_bias"].shape != (card.stride, len(card.levels)):
            raise ValueError(f"the stride or the levels in {CARD} were changed")
        return TrainedHead(card, weights, parse_time(card.trained_through))
    except (OSError, ValueError, msgspec.DecodeError) as error:
        raise TailgaugeError(
            f"The head in {folder} is damaged ({error}). Restore it, or run `finetune` again into "
            "another folder."
        ) from None


def to_npz(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **{name: np.asarray(a) for name, a in arrays.items()})
    return buffer.getvalue()


def replace_file(path: Path, content: bytes) -> None:
    """Replace a file atomically: an interruption leaves either the old file or the new one."""
    partial = path.with_name(path.name + ".partial")
    partial.write_bytes(content)
    partial.replace(path)
