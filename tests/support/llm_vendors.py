"""Scripts that make a `Scripted` server answer as OpenAI's reasoning models and Ollama do.

OpenAI's rules are from its client's `CompletionCreateParams`, and its words from errors that its
users have published. Ollama's are from `openai/openai.go` in its source, and from version 0.24.0.
"""

from dataclasses import dataclass

from tests.support.llm_servers import Scripted

OUT_OF_TOKENS = (
    "Could not finish the message because max_tokens or model output limit was reached. Please "
    "try again with higher max_tokens."
)


def complaint(message, param=None, status=400):
    error = {"message": message, "type": "invalid_request_error", "param": param}
    return status, {"error": error}, {}


@dataclass
class OpenAi:
    """With no `efforts` it is a model that does not reason."""

    server: Scripted
    efforts: tuple[str, ...] = ("minimal", "low", "medium", "high")
    thought: int = 0
    """The tokens that it reasons for, at any effort but `none`."""
    least_limit: int = 1
    refuses_when_out_of_tokens: bool = False
    """Both are reported: a 400, and an empty reply."""
    takes_n: bool = False

    def __call__(self, body):
        reasons = bool(self.efforts) and body.get("reasoning_effort") != "none"
        if refused := self.refusal(body, reasons):
            return refused
        limit = body.get("max_completion_tokens") or body["max_tokens"]
        thought = self.thought * reasons
        if thought >= limit and self.refuses_when_out_of_tokens:
            return complaint(OUT_OF_TOKENS)
        status, reply, headers = self.server.usual(body)
        if thought >= limit:
            for choice in reply["choices"]:
                choice.update(message={"content": ""}, finish_reason="length")
        count = len(reply["choices"])
        written = count * min(thought + 1, limit)
        reply["usage"] |= {
            "completion_tokens": written,
            "total_tokens": 100 + written,
            "completion_tokens_details": {"reasoning_tokens": count * min(thought, limit)},
        }
        return status, reply, headers

    def refusal(self, body, reasons):
        effort = body.get("reasoning_effort")
        if not self.efforts:
            unknown = ", ".join(sorted({"top_k", "min_p", "reasoning_effort"} & {*body}))
            return unknown and complaint(f"Unrecognized request arguments supplied: {unknown}")
        for key in ("top_k", "min_p"):
            if key in body:
                return complaint(f"Unknown parameter: '{key}'. Did you mean 'top_p'?", key)
        if "max_tokens" in body:
            return complaint(
                "Unsupported parameter: 'max_tokens' is not supported with this model. Use "
                "'max_completion_tokens' instead.",
                "max_tokens",
            )
        if (limit := body["max_completion_tokens"]) < self.least_limit:
            return complaint(
                "Invalid 'max_completion_tokens': integer below minimum value. Expected a value "
                f">= {self.least_limit}, but got {limit} instead.",
                "max_completion_tokens",
            )
        if effort and effort not in self.efforts:
            return complaint(
                f"Unsupported value: 'reasoning_effort' does not support '{effort}' with this "
                f"model. Supported values are: {', '.join(map(repr, self.efforts))}.",
                "reasoning_effort",
            )
        for key in ("stop", *["n"] * (not self.takes_n), *["top_p"] * reasons):
            if key in body:
                text = f"Unsupported parameter: '{key}' is not supported with this model."
                return complaint(text, key)
        if reasons and body.get("temperature", 1) != 1:
            return complaint(
                f"Unsupported value: 'temperature' does not support {body['temperature']} with "
                "this model. Only the default (1) value is supported.",
                "temperature",
            )
        if reasons and body.get("logprobs"):
            return complaint("You are not allowed to request logprobs from this model", status=403)
        return None


@dataclass
class Ollama:
    """It reads the fields that it knows, and passes over the rest without a word."""

    server: Scripted
    thought: int = 0
    """The tokens of a model whose thinking cannot be turned off. They hold a comma."""
    fingerprint: str | None = "fp_ollama"

    KNOWN = (
        "messages prompt max_tokens seed stop temperature top_p reasoning_effort logprobs "
        "top_logprobs"
    )

    def __call__(self, body):
        body = {key: body[key] for key in self.KNOWN.split() if key in body}
        status, reply, headers = self.server.usual(body)
        (choice,), written = reply["choices"], self.thought + 1
        if "max_tokens" not in body:
            written += 4000  # A small model rambles for minutes.
        if self.thought:
            choice["message"]["reasoning"] = "We need the next number"
            if "stop" in body:
                choice["message"]["content"], written = "", 5
            elif self.thought >= body.get("max_tokens", written):
                choice["message"]["content"], choice["finish_reason"] = "", "length"
                written = body["max_tokens"]
        usage = reply["usage"]
        usage |= {"completion_tokens": written, "total_tokens": usage["prompt_tokens"] + written}
        return status, reply | {"system_fingerprint": self.fingerprint}, headers
