"""Batched models with something to answer them on the spot, for the common suite."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import special

from forecasters.llm import digits, samples
from forecasters.llm.forecaster import flat_answer
from forecasters.registry import parse_model
from streams.inference.roster import Roster
from tailgauge.settings import Settings

SCORES = special.ndtri((np.arange(5000) + 0.5) / 5000)


def with_options(text, more):
    return f"{text}{',' if ':' in text else ':'}{more}"


def remembering(answer_all):
    """The suite asks the same many times. That a batch changes no answer is tested on its own."""
    known = {}

    def ask(requests):
        keys = [(request.context.tobytes(), request.tails.tobytes()) for request in requests]
        new = {key: r for key, r in zip(keys, requests, strict=True) if key not in known}
        known.update(zip(new, answer_all(list(new.values())), strict=True))
        return [known[key] for key in keys]

    return ask


@cache
def timesfm(text, tiny):
    """The real engine. Deciles alone reach one level, so it gets the head, or else a tail."""
    more = f"weights={tiny.weights}" + ("" if "tail=" in text else ",tail=t")
    more = more if "window=" in text else f"head={tiny.head}"
    settings = Settings(
        models=[with_options(text, more)], bar="1d", batch_size=128, batch_wait="2ms"
    )
    roster = Roster(settings.config(), settings.engine_limits(), live=False)
    (engine,) = roster.engines.values()

    def answer_all(requests):
        return [future.result() for future in list(map(engine.submit, requests))]

    return replace(engine.model, ask=remembering(answer_all))


@cache
def llm(text):
    """Our encoding and reading, around a model that answers with a normal fitted to the codes."""
    model = parse_model(with_options(text, "model=normal"))

    def answer(request):
        if (flat := flat_answer(request)) is not None:
            return flat
        sampling = model.options.method == "sample"
        encoded = (samples if sampling else digits).encode(request.context)
        codes = np.array(encoded.text.split(", ")[:-1], dtype=float)
        mean, spread = codes.mean(), max(codes.std(), 0.5)
        if sampling:
            return samples.sample_tail(mean + spread * SCORES, encoded, request.tails)[None]
        mass = np.diff(special.ndtr((np.arange(101) - 0.5 - mean) / spread))
        return digits.binned_tail(digits.Distribution(mass, 0.0), encoded, request.tails)[None]

    return replace(model, ask=remembering(lambda requests: list(map(answer, requests))))
