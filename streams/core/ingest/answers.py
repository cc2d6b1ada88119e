"""A batched model's answer, as the record that a live host writes into its own input."""

import msgspec
import numpy as np

from forecasters.batched import Request
from forecasters.protocol import Floats


class Answer(msgspec.Struct):
    model: str
    request: str
    var: list[list[float | None]]
    """For each bar ahead, at each level."""
    es: list[list[float | None]]

    def figures(self, request: Request) -> Floats:
        """A ValueError if it has not the shape that was asked for."""
        rows = (*self.var, *self.es)
        if {len(self.var), len(self.es)} != {request.stride} or any(
            len(row) != len(request.tails) for row in rows
        ):
            raise ValueError("it has the wrong number of bars or levels")
        return np.array([self.var, self.es], dtype=np.float64).swapaxes(0, 1)


class _AnswerLine(msgspec.Struct):
    symbol: str
    forecast: Answer


def encode_answer(symbol: str, model: str, request: Request, figures: Floats) -> bytes:
    var, es = figures.swapaxes(0, 1).tolist()
    return msgspec.json.encode(_AnswerLine(symbol, Answer(model, request.id, var, es)))


def decode_answer(line: bytes) -> Answer:
    try:
        return msgspec.json.decode(line, type=_AnswerLine).forecast
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from None
