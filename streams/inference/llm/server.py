"""Send requests within the limits and the budget, with retries, and reword any that is refused."""

import asyncio
import base64
import math
import os
import random
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AsyncExitStack, suppress
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import SplitResult, unquote, urlsplit

import msgspec
import openai

from streams.errors import TailgaugeError
from streams.inference.engine import Limits, UnavailableError
from streams.inference.llm.budget import Budget, Spent
from streams.inference.llm.dialect import OUT_OF_TOKENS, ROOMS, SHAPING, Dialect, limit_of
from streams.inference.llm.replies import Completion, Reply, is_cut_off, read_reply

OPENAI_URL = "https://api.openai.com/v1"
ATTEMPTS = 4
FIRST_BACKOFF_SECONDS = 0.5
LONGEST_WAIT_SECONDS = 120
TEMPLATE_TOKENS = 64
"""A chat template may add this many tokens to a prompt."""


class _RefusedError(Exception):
    """The server will not take a request as it is worded. The text is its complaint."""


def most_tokens(body: dict[str, Any]) -> int:
    """Return an upper bound on a request's tokens, given that a token is at least a character."""
    text = body.get("prompt") or "".join(message["content"] for message in body["messages"])
    return len(text) + TEMPLATE_TOKENS + int(body.get("n", 1)) * limit_of(body)


class Server:
    """One event loop uses this client. Its errors never contain the API key."""

    def __init__(
        self,
        label: str,
        model: str,
        chat: bool,
        limits: Limits,
        budget: Budget,
        counts: dict[str, float],
    ) -> None:
        self._label, self._model, self._budget, self._counts = label, model, budget, counts
        self._timeout, self._slots = limits.timeout, asyncio.Semaphore(limits.concurrency)
        self._dialect, self._quiet_until = Dialect(chat), 0.0
        self._negotiating = asyncio.Lock()
        self._overrun = 1.0
        """This is the highest ratio seen of billed tokens to `most_tokens`.

        A server may, for example, bill the prompt once for each choice.
        """
        url, key = (
            os.environ.get(f"OPENAI_{name}", "").strip() for name in ("BASE_URL", "API_KEY")
        )
        if not (url or key):
            raise TailgaugeError(
                f"{label} has no server. Set OPENAI_BASE_URL to one, such as "
                "http://127.0.0.1:8080/v1, or OPENAI_API_KEY to use OpenAI's."
            )
        if not re.fullmatch(r"[!-~]*", key):
            raise TailgaugeError("OPENAI_API_KEY holds a space or an odd character. Set it again.")
        parts = _parts(url or OPENAI_URL)
        self.host, password = parts.netloc.rpartition("@")[2], unquote(parts.password or "")
        self.address = self.host + parts.path.rstrip("/")
        self._secrets = [secret for secret in (key, password) if len(secret) > 3]
        # The HTTP library logs each address, so credentials are moved out of it.
        login = base64.b64encode(f"{unquote(parts.username or '')}:{password}".encode()).decode()
        self._client = openai.AsyncOpenAI(
            base_url=parts._replace(netloc=self.host).geturl(),
            api_key=key or "none",
            default_headers={"Authorization": f"Basic {login}"} if "@" in parts.netloc else None,
            max_retries=0,
            timeout=None,
        )

    async def ask(self, wanted: dict[str, Any], check: Callable[[], None]) -> Reply:
        """`check` may raise to hold the request back. It is called when its turn comes."""
        async with self._slots:
            check()
            for attempt in range(ATTEMPTS):
                await self._keep_quiet()
                try:
                    return await self._negotiate(wanted)
                except UnavailableError:
                    if attempt == ATTEMPTS - 1:
                        raise
                await asyncio.sleep(FIRST_BACKOFF_SECONDS * 2**attempt * random.uniform(0.75, 1.25))
        raise AssertionError

    async def close(self) -> None:
        await self._client.close()

    async def _negotiate(self, wanted: dict[str, Any]) -> Reply:
        """Try dialects until one works.

        Only that is kept, so an unrelated refusal changes nothing. One request searches at a time,
        and the others then start from what it has found.
        """
        dialect = before = self._dialect
        complaints: list[str] = []
        guesses: Iterator[Dialect] | None = None
        unmet = ""  # The latest complaint that was not about a guess of ours.
        async with AsyncExitStack() as turn:
            while True:
                body = dialect.speak(wanted)
                try:
                    got = await self._send(body)
                except _RefusedError as refusal:
                    complaint = str(refusal)
                    changed = dialect.after_refusal(wanted, complaint)
                    if changed is None and OUT_OF_TOKENS in complaint:
                        raise self._out_of_tokens() from None
                else:
                    dialect = dialect.after_reply(body, got)
                    if (changed := self._for_an_answer(dialect, body, got)) is None:
                        if dialect != before and (complaints or self._dialect == before):
                            self._dialect = dialect
                        return _reply(got, body, dialect)
                    complaint = "the model reasoned, and gave no answer"
                if not complaints:
                    await turn.enter_async_context(self._negotiating)
                complaints.append(complaint)
                if self._dialect != before:  # Another request has found a dialect meanwhile.
                    dialect = before = self._dialect
                elif changed:
                    dialect, guesses = changed, None
                else:
                    if guesses is None:
                        guesses, unmet = iter(dialect.guesses()), complaint
                    if (guess := next(guesses, None)) is None:
                        raise self._refused(complaints[0], unmet, body)
                    dialect = guess

    def _for_an_answer(
        self, dialect: Dialect, body: dict[str, Any], got: Completion
    ) -> Dialect | None:
        """Return how to ask again if reasoning has crowded out the answer, or else None."""
        if "logprobs" in body:
            if got.has_reasoned:  # Given one line of thought, the answer is far too certain.
                raise TailgaugeError(
                    f"{self._label}: the model reasons before it answers, so its log-probabilities "
                    "are not those of the next return. Use method=sample."
                )
            return None
        changed = dialect.after_silence(body, got) if got.is_silent else None
        if changed is None and all(map(is_cut_off, got.draws)):
            raise self._out_of_tokens()
        return changed

    def _out_of_tokens(self) -> TailgaugeError:
        return TailgaugeError(
            f"{self._label}: the model used up {ROOMS[-1]:,} tokens before it answered. Lower "
            "reasoning_effort=, or choose another model=."
        )

    def _refused(self, first: str, unmet: str, body: dict[str, Any]) -> TailgaugeError:
        remedy = "method=sample" if "logprobs" in body else "the other api="
        then = f" Reworded, it was refused again ({self._shown(unmet)})." * (unmet != first)
        cause = self._explain(f"refused the request ({first})")
        return TailgaugeError(f"{cause}{then} Check model= and window=, or try {remedy}.")

    async def _charge(self, tokens: int) -> Spent:
        """Live, wait until the charge is stored, so that no kill can undo it."""
        spent = self._budget.charge(tokens)
        try:
            if self._budget.store:
                await asyncio.wrap_future(self._budget.store(spent))
        except BaseException:
            self._budget.refund(spent, tokens, was_sent=False)
            raise
        return spent

    async def _send(self, body: dict[str, Any]) -> Completion:
        charged = math.ceil(self._overrun * most_tokens(body))
        spent = await self._charge(charged)
        self._counts["model_calls"] += 1
        # The client's method for /completions is deprecated, but local servers still serve it.
        path = "/chat/completions" if self._dialect.chat else "/completions"
        try:
            async with asyncio.timeout(self._timeout):
                content = await self._client.post(
                    path, body={"model": self._model, **body}, cast_to=bytes
                )
            got = read_reply(content)
        except (openai.BadRequestError, openai.UnprocessableEntityError) as error:
            # A model that ran out of tokens has used them, and they may be billed.
            self._budget.refund(spent, 0 if OUT_OF_TOKENS in _complaint(error) else charged)
            raise _RefusedError(_complaint(error)) from None
        except openai.APIStatusError as error:
            self._budget.refund(spent, charged if error.status_code < 500 else 0)
            raise self._failure(error) from None
        except TimeoutError:
            cause = f"did not answer in {self._timeout:g} s"
            raise UnavailableError(
                f"{self._explain(cause)} Check it, or raise llm_timeout."
            ) from None
        except openai.APIConnectionError:
            cause = self._explain("cannot be reached")
            raise UnavailableError(f"{cause} Start it, or check OPENAI_BASE_URL.") from None
        except (msgspec.DecodeError, UnicodeDecodeError):
            cause = self._explain("sent something that is no completion")
            raise UnavailableError(f"{cause} Check that OPENAI_BASE_URL ends in /v1.") from None
        cost = got.tokens or charged
        self._overrun = max(self._overrun, (got.tokens or 0) / most_tokens(body))
        self._budget.refund(spent, charged - cost)
        self._counts["llm_tokens"] += cost
        return got

    def _failure(self, error: openai.APIStatusError) -> TailgaugeError:
        status = error.status_code
        if status == 403 and "logprobs" in _complaint(error):  # As OpenAI's reasoning models do.
            cause = self._explain("gives no log-probabilities for this model")
            return TailgaugeError(f"{cause} Use method=sample.")
        if status in (401, 403):  # The body may quote a part of the key, so it is not shown.
            cause = self._explain(f"refused the key ({status})")
            return TailgaugeError(f"{cause} Check OPENAI_API_KEY.")
        cause = self._explain(f"answered {status} ({_complaint(error)})")
        if status < 500 and status not in (408, 409, 429):
            return TailgaugeError(f"{cause} Check model=, api= and OPENAI_BASE_URL.")
        wait = retry_after(error.response.headers)
        self._quiet_until = max(self._quiet_until, time.monotonic() + wait)
        return UnavailableError(f"{cause} Check it, or lower llm_concurrency.")

    async def _keep_quiet(self) -> None:
        """Wait out a Retry-After. It holds back every request, not only the one that got it."""
        while (wait := self._quiet_until - time.monotonic()) > 0.0:
            if wait > LONGEST_WAIT_SECONDS:
                cause = self._explain(f"wants no request for {wait:,.0f} s")
                raise UnavailableError(f"{cause} Wait, or raise your quota.")
            await asyncio.sleep(wait)

    def _explain(self, cause: str) -> str:
        return f"{self._label}: the server at {self.host} {self._shown(cause)}."

    def _shown(self, cause: str) -> str:
        for secret in self._secrets:
            cause = cause.replace(secret, "***")
        cause = re.sub(r"\bsk-[\w*.-]+", "***", cause)
        return cause if len(cause) <= 250 else f"{cause[:250]}...{')' * cause.endswith(')')}"


def _reply(got: Completion, body: dict[str, Any], dialect: Dialect) -> Reply:
    refused, ignored = [key for key in SHAPING if key not in body], sorted(dialect.ignored)
    return Reply(got.draws, got.top_tokens, got.prompt_tokens, refused, ignored, got.tokens)


def retry_after(headers: Mapping[str, str]) -> float:
    """Return the wait that the server asks for, in seconds, or zero if it does not say."""
    for name, unit in (("retry-after-ms", 1e-3), ("retry-after", 1.0)):
        with suppress(KeyError, ValueError):
            if math.isfinite(wait := float(headers[name]) * unit):
                return wait
    with suppress(KeyError, ValueError):
        return parsedate_to_datetime(headers["retry-after"]).timestamp() - time.time()
    return 0.0


def _complaint(error: openai.APIStatusError) -> str:
    """Return only the error's message.

    The body may echo the request, and so name every parameter.
    """
    body = error.body
    if isinstance(body, dict) and isinstance(body.get("message"), str):
        body = f"{body['param']}: {body['message']}" if body.get("param") else body["message"]
    return " ".join(str(body or "no reason given").split()).rstrip(".")


def _parts(url: str) -> SplitResult:
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return parts
    raise TailgaugeError("OPENAI_BASE_URL is no address. Write it as http://127.0.0.1:8080/v1.")
