"""Run one `timesfm` model: the shared network first, then this model's deciles or head."""

from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from backtest.verdicts import percent
from forecasters.batched import Request
from forecasters.protocol import Floats, tails_of
from forecasters.registry import Model
from forecasters.timesfm import head
from forecasters.timesfm.forecaster import DECILE_LEVELS, GOOGLES_WEIGHTS, TimesFmOptions, zero_shot
from streams.core.config import Config
from streams.core.times import format_duration, show_time
from streams.errors import TailgaugeError
from streams.inference.engine import Engine, UnavailableError
from streams.inference.timesfm.head_files import TrainedHead, read_head
from streams.inference.timesfm.runner import Runners
from streams.inference.timesfm.weights import Backbone, locate
from streams.waiting import result_of

if TYPE_CHECKING:
    from forecasters.timesfm.network import Output


class TimesFmEngine(Engine):
    def __init__(
        self, model: Model, options: TimesFmOptions, config: Config, runners: Runners
    ) -> None:
        super().__init__(model)
        self._options, self._weights = options, options.weights or GOOGLES_WEIGHTS
        self._head = read_head(Path(options.head).expanduser()) if options.head else None
        if self._head:
            card = self._head.card
            self._check(self._head, config)
            self._weights = options.weights or card.weights
            self.reach, self.trained_through = tuple(card.levels), self._head.trained_through
            self.beyond_reach = (
                f"its head has {', '.join(map(percent, card.levels))}. Fine-tune one with --level."
            )
        elif options.tail == "none":
            self.reach = DECILE_LEVELS
            self.beyond_reach = (
                "zero-shot, it has only deciles such as 90%, and no ES. Give it a head= from "
                "`tailgauge finetune`, or extend them with tail=t."
            )
        self._runner = runners.get(locate(self._weights), options.window)

    def describe(self) -> str:
        """Describe the model after a trial call, which also compiles the network."""
        backbone: Backbone = result_of(self._runner.submit(np.zeros(1), self._matching))
        text = (
            f"{self.model.label} runs on the {backbone.device}, with the weights {self._weights} "
            f"({backbone.size}, SHA-256 {backbone.sha256[:16]})"
        )
        if self._head:
            through = show_time(self._head.trained_through)
            text += f" and a head trained through {through} (SHA-256 {self._head.card.sha256[:16]})"
        return text + "."

    def submit(self, request: Request) -> Future[Floats]:
        return self._runner.submit(request.context, partial(self._finish, request))

    def close(self) -> None:
        self._runner.close()

    def cautions(self) -> list[str]:
        if self._head and not self._head.card.best_epoch:
            return [f"The head of {self.model.label} learned nothing: its figures are a normal's."]
        return []

    def _check(self, found: TrainedHead, config: Config) -> None:
        card, where = found.card, f"The head in {self._options.head}"
        if (card.bar, card.returns) != (format_duration(config.bar), config.returns):
            raise TailgaugeError(
                f"{where} was trained on {card.bar} {card.returns} returns. Pass --bar {card.bar} "
                f"--returns {card.returns}, or fine-tune another."
            )
        if self._options.window != card.window or self._options.warmup < card.window:
            raise TailgaugeError(
                f"{where} was trained on windows of {card.window} returns. Drop window and warmup."
            )
        if self._options.stride > card.stride:
            raise TailgaugeError(
                f"{where} was trained for strides up to {card.stride}. Lower stride, or fine-tune "
                f"another with --stride {self._options.stride}."
            )

    def _matching(self, output: "Output", backbone: Backbone) -> Backbone:
        if self._head and self._head.card.weights_sha256 != backbone.sha256:
            raise TailgaugeError(
                f"The head in {self._options.head} was trained on other weights than those now at "
                f"{self._weights}. Give weights= the ones it was trained on, or fine-tune another."
            )
        self.device = backbone.device
        return backbone

    def _finish(self, request: Request, output: "Output", backbone: Backbone) -> Floats:
        self._matching(output, backbone)
        self.counts["model_calls"] = self._runner.calls
        if not (np.isfinite(output.embedding).all() and np.isfinite(output.deciles).all()):
            raise UnavailableError(f"{self.model.label} gave no finite figure. Check its weights.")
        if self._head is None:
            return zero_shot(output.deciles[: request.stride], request.tails, self._options)
        tails = tails_of(self._head.card.levels)
        embedding = output.embedding.astype(np.float64)
        figures = np.stack(head.apply(self._head.weights, embedding, tails), 1)
        answer = request.no_answer()
        for asked, trained in np.argwhere(request.tails[:, None] == tails):
            answer[..., asked] = output.scale * figures[: request.stride, :, trained]
        return answer
