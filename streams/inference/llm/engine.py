"""Run one `llm` model on a private event loop. Each forecast takes a few requests."""

import asyncio
import threading
from collections.abc import Coroutine, Iterable, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

import msgspec
import numpy as np

from forecasters.batched import Request
from forecasters.llm import digits, samples
from forecasters.llm.forecaster import LlmOptions, flat_answer
from forecasters.llm.samples import Draw, Encoded
from forecasters.protocol import Floats, tails_of
from forecasters.registry import Model
from streams.errors import TailgaugeError
from streams.inference.engine import Engine, Limits
from streams.inference.llm import prompts
from streams.inference.llm.budget import Budget
from streams.inference.llm.cache import Cache
from streams.inference.llm.dialect import LIMITS
from streams.inference.llm.estimate import Estimate
from streams.inference.llm.replies import Reply, is_cut_off
from streams.inference.llm.server import Server

TRIES_FOR_TOP_TOKENS = 4

Result = TypeVar("Result")


class LlmEngine(Engine):
    def __init__(
        self,
        model: Model,
        options: LlmOptions,
        levels: Sequence[float],
        limits: Limits,
        budget: Budget,
    ) -> None:
        super().__init__(model)
        self._options, self._sampling = options, options.method == "sample"
        chat = options.api == "chat"
        self._server = Server(model.label, options.model, chat, limits, budget, self.counts)
        self._cache, self.device = Cache(limits.cache, 10**6 * limits.cache_megabytes), "server"
        self.budget, self._caps_tokens = budget, limits.max_tokens is not None
        self._estimate: Estimate | None = None
        # Finishing a few forecasts is worth more than beginning many.
        self._at_once = asyncio.Semaphore(limits.concurrency)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._thread = threading.Thread(target=self._run_loop, name="llm", daemon=True)
        self._lock, self._closed = threading.Lock(), False
        self._refused: frozenset[str] = frozenset()
        self._ignored: frozenset[str] = frozenset()
        self.reach = tuple(levels)
        if self._sampling:
            self.reach = tuple(x for x in levels if samples.reaches(options.samples, 1.0 - x))
            self.beyond_reach = (
                f"of its {options.samples:,} samples, under {samples.FEWEST_IN_TAIL} would lie in "
                "the tail. Raise samples."
            )

    def describe(self) -> str:
        options = self._options
        return (
            f"{self.model.label} sends scaled returns, with no symbol or date, to "
            f"{options.model} at {self._server.host}."
        )

    def submit(self, request: Request) -> Future[Floats]:
        with self._lock:
            if self._closed:
                dropped: Future[Floats] = Future()
                dropped.cancel()
                return dropped
            if self._loop is None:
                self._loop = asyncio.new_event_loop()
                self._thread.start()
            return asyncio.run_coroutine_threadsafe(self._forecast(request), self._loop)

    def close(self) -> None:
        with self._lock:
            was_open, self._closed = not self._closed, True
        if was_open and self._loop:
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
        self._cache.close()

    def bill(self, requests: Sequence[Request]) -> tuple[int, int]:
        """From now on, a request is refused once this estimate has been passed by far."""
        texts = {self._encode(r.context).text for r in requests if flat_answer(r) is None}
        self._estimate = Estimate(self._options, texts, self._cached)
        return self._estimate.requests, self._estimate.tokens

    def cautions(self) -> list[str]:
        label, counts, cautions = self.model.label, self.counts, []
        if junk := counts["llm_junk_samples"]:
            share = junk / counts["llm_samples"]
            cautions.append(f"{label}: {junk:,} samples ({share:.1%}) were no number, so dropped.")
        if (lost := counts["llm_lost_probability"] / max(counts["llm_distributions"], 1)) >= 5e-4:
            cautions.append(
                f"{label}: on average {lost:.1%} of the probability was not on a listed code, and "
                "was left out."
            )
        if counts["llm_withheld_forecasts"]:
            why = "too few samples were numbers. Try the other api=, or more samples"
            if not self._sampling:
                why = "too much probability was left out. Try the other api=, or method=sample"
            cautions.append(f"{label} gave no forecast at some levels and bars, as {why}.")
        if self._refused:
            cautions.append(
                f"{label}: the server refused {', '.join(sorted(self._refused))}, and used its "
                "own. If those narrow its answers, VaR is too small."
            )
        if self._sampling and "top_k" in self._ignored:
            cautions.append(
                f"{label}: Ollama ignores top_k and min_p, and by default draws from only the 40 "
                "likeliest tokens. VaR may be too small, unless the model's Modelfile has "
                "PARAMETER top_k 0."
            )
        elif self._sampling and "n" in self._ignored:
            cautions.append(
                f"{label}: the server gave one sample where more were asked for, so it may ignore "
                "top_k and min_p too. If its own narrow its answers, VaR is too small."
            )
        if self._ignored.issuperset(LIMITS if self._options.api == "chat" else LIMITS[:1]):
            cautions.append(f"{label}: the server ignores the limit on tokens, so costs more.")
        if self._cache.has_dropped:
            cautions.append(
                f"{label}: the cache is full, and has dropped its oldest replies, which a rerun "
                "would pay for again. To keep more, raise cache_megabytes."
            )
        return cautions

    def _run_loop(self) -> None:
        assert self._loop
        self._loop.run_forever()
        self._loop.run_until_complete(self._wind_up())
        self._loop.close()

    async def _wind_up(self) -> None:
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self._server.close()

    async def _forecast(self, request: Request) -> Floats:
        answer, context = request.no_answer(), request.context
        if (flat := flat_answer(request)) is not None:
            return flat
        encoded = self._encode(context)
        async with self._at_once:
            read = self._from_samples if self._sampling else self._from_top_tokens
            answer[0] = await read(encoded, request.tails)
        asked = np.isin(request.tails, tails_of(self.reach or ()))
        self.counts["llm_withheld_forecasts"] += int(np.isnan(answer[0, 0, asked]).any())
        return answer

    async def _from_samples(self, encoded: Encoded, tails: Floats) -> Floats:
        asks = prompts.runs(self._options)
        runs = await _together(self._draw(encoded.text, *run) for run in asks)
        codes = samples.read_codes(draw for run in runs for draw in run)
        self.counts["llm_samples"] += self._options.samples
        self.counts["llm_junk_samples"] += self._options.samples - len(codes)
        return samples.sample_tail(codes, encoded, tails)

    async def _draw(self, text: str, first: int, count: int) -> list[Draw]:
        """Collect `count` draws, asking again if the server gives fewer than requested."""
        draws: list[Draw] = []
        while (missing := count - len(draws)) > 0:
            reply = await self._ask(
                prompts.for_draws(self._options, text, first + len(draws), missing)
            )
            draws += reply.draws[:missing]
        return draws

    async def _from_top_tokens(self, encoded: Encoded, tails: Floats) -> Floats:
        async def after(prefix: str) -> Reply:
            reply = await self._ask(prompts.for_top_tokens(self._options, encoded.text, prefix))
            if reply.top_tokens is None and not (prefix or self.counts["llm_distributions"]):
                raise TailgaugeError(
                    f"{self.model.label}: the server gives no log-probabilities. Use method=sample."
                )
            return reply

        first = await after("")
        prefixes = digits.first_digits(first.top_tokens or {})
        # Sequential requests reuse the server's prompt cache. Parallel ones would each redo it.
        replies = [await after(prefix) for prefix in prefixes]
        seconds = {
            prefix: (reply.top_tokens or {}) if self._continued(first, reply) else {}
            for prefix, reply in zip(prefixes, replies, strict=True)
        }
        found = digits.distribution(first.top_tokens or {}, seconds)
        self.counts["llm_distributions"] += 1
        self.counts["llm_lost_probability"] += max(1.0 - float(found.mass.sum()), 0.0)
        return digits.binned_tail(found, encoded, tails)

    def _continued(self, first: Reply, second: Reply) -> bool:
        """Return whether the server continued our prefix.

        A chat server that starts a new turn instead gives a first digit again, after a longer
        prompt.
        """
        counts = first.prompt_tokens, second.prompt_tokens
        if self._options.api == "completions":
            return True
        return counts[0] is not None and counts[1] is not None and 0 < counts[1] - counts[0] <= 2

    async def _ask(self, wanted: dict[str, Any]) -> Reply:
        reply = self._cached(wanted) or await self._fetch(wanted)
        self._refused = self._refused.union(reply.refused)
        if reply.ignored is None and len(reply.draws) == 1 < wanted.get("n", 1):
            reply.ignored = ["n"]  # The first release did not note it.
        self._ignored = self._ignored.union(reply.ignored or ())
        return reply

    async def _fetch(self, wanted: dict[str, Any]) -> Reply:
        # llama.cpp lists no tokens when the one that it happens to draw is not whole text.
        for _ in range(TRIES_FOR_TOP_TOKENS):
            reply = await self._server.ask(wanted, self._check_estimate)
            if self._estimate:
                self._estimate.note(reply)
            if "logprobs" not in wanted or reply.top_tokens:
                stored = self._cache.keep(self._question(wanted), msgspec.json.encode(reply))
                return msgspec.json.decode(stored, type=Reply)
        return reply  # It is not cached, so fixing the server is enough.

    def _check_estimate(self) -> None:
        if self._estimate:
            tokens = None if self._caps_tokens else self.counts["llm_tokens"]
            self._estimate.check(self.model.label, tokens)

    def _cached(self, wanted: dict[str, Any]) -> Reply | None:
        if (stored := self._cache.get(question := self._question(wanted))) is None:
            return None
        reply = msgspec.json.decode(stored, type=Reply)
        if "n" in wanted and all(map(is_cut_off, reply.draws)):
            # The first release gave a reasoning model no room, and kept its empty replies.
            self._cache.forget(question)
            return None
        return reply

    def _question(self, wanted: dict[str, Any]) -> object:
        return [self._server.address, self._options.model, wanted]

    def _encode(self, context: Floats) -> Encoded:
        return samples.encode(context) if self._sampling else digits.encode(context)


async def _together(work: Iterable[Coroutine[Any, Any, Result]]) -> list[Result]:
    """Run the coroutines concurrently. The first failure cancels the rest, and is raised."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(one) for one in work]
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
    return [task.result() for task in tasks]
