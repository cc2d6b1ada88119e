"""`llm` against servers that act as OpenAI's reasoning models and Ollama do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from forecasters.registry import ModelError, parse_model
from tailgauge import TailgaugeError
from tests.streams.inference.test_llm import LOGPROBS, first, replay, sampled_truth
from tests.support.llm_vendors import Ollama, OpenAi, complaint


def fifty(scripted, options="", **settings):
    """Replay with 50 samples, which are the numbers to 49, and check that VaR is theirs."""
    scripted.draw = lambda seed: str(seed % 50)
    result = replay(f",samples=50{options}", bars=1, levels=[0.9], **settings)
    assert_allclose(first(result)[:, 0], sampled_truth(np.arange(50))[:, 1])
    return result


@pytest.mark.parametrize(
    ("model", "effort", "limit"),
    [
        ({"least_limit": 16}, "minimal", 32),
        ({"efforts": ("low", "medium", "high"), "thought": 200}, "low", 256),
        ({"efforts": ("high",), "thought": 300, "refuses_when_out_of_tokens": True}, "high", 2048),
    ],
    ids=["refuses six tokens", "replies with nothing", "refuses when it runs out"],
)
def test_a_reasoning_model_gets_its_least_effort_and_room_for_it(scripted, model, effort, limit):
    scripted.script = OpenAi(scripted, **model)
    (caution,) = fifty(scripted).cautions
    assert "refused min_p, temperature, top_k, top_p" in caution
    last = scripted.requests[-1]
    assert (last["reasoning_effort"], last["max_completion_tokens"]) == (effort, limit)
    # One request finds the wording. The other only waits for it.
    assert len(scripted.requests) <= 100 + 20


@pytest.mark.parametrize("efforts", [(), ("none", "low")])
def test_a_model_that_need_not_reason_keeps_its_temperature_and_top_p(scripted, efforts):
    scripted.script = OpenAi(scripted, efforts, thought=500, takes_n=True)
    fifty(scripted)
    assert {"temperature": 0.7, "top_p": 1, "n": 50}.items() <= scripted.requests[-1].items()
    assert scripted.requests[-1].get("reasoning_effort") == ("none" if efforts else None)


def test_the_effort_that_a_user_names_is_never_changed_or_mixed_with_another(scripted):
    scripted.script = OpenAi(scripted, takes_n=True)
    fifty(scripted)
    scripted.requests.clear()
    fifty(scripted, ",reasoning_effort=high")
    assert {body["reasoning_effort"] for body in scripted.requests} == {"high"}
    with pytest.raises(TailgaugeError, match="does not support 'max' with this model"):
        replay(",reasoning_effort=max", llm_concurrency=1)


def test_the_new_options_are_checked_and_leave_a_stored_models_definition_as_it_was():
    assert parse_model("llm:model=m").definition == (
        "llm:api=chat,method=sample,model=m,samples=1024,seasonal=true,temperature=0.7,"
        "warmup=30,window=30"
    )
    for options, says in [
        ("reasoning_effort=lots", "must be none or minimal or low"),
        ("reasoning_effort=low,api=completions", "no effect without api=chat"),
        ("per_request=8,method=logprobs", "no effect without method=sample"),
    ]:
        with pytest.raises(ModelError, match=says):
            parse_model(f"llm:model=m,{options}")


@pytest.mark.parametrize("refuses", [False, True])
def test_a_model_that_never_ends_its_reasoning_is_named_as_such(scripted, refuses):
    scripted.script = OpenAi(scripted, thought=10**6, refuses_when_out_of_tokens=refuses)
    with pytest.raises(TailgaugeError, match=r"used up 16,384 tokens.*Lower reasoning_effort"):
        replay(",samples=50", levels=[0.9], llm_concurrency=1)


def test_log_probabilities_are_not_taken_from_a_model_that_reasons(scripted):
    scripted.script = OpenAi(scripted)
    with pytest.raises(TailgaugeError, match=r"no log-probabilities.*Use method=sample"):
        replay(LOGPROBS)
    scripted.script = Ollama(scripted, thought=50)
    with pytest.raises(TailgaugeError, match=r"reasons before it answers.*Use method=sample"):
        replay(LOGPROBS)


def test_an_error_gives_the_first_complaint_and_the_one_that_remained_but_no_guess(scripted):
    scripted.script = lambda body: OpenAi(scripted).refusal(body, True) or complaint("Flagged")
    with pytest.raises(TailgaugeError) as raised:
        replay(llm_concurrency=1)
    assert "refused the request (top_k: Unknown parameter: 'top_k'" in str(raised.value)
    assert "refused again (Flagged)" in str(raised.value)
    assert "max_tokens" not in str(raised.value)


@pytest.mark.parametrize(
    ("fingerprint", "says"), [("fp_ollama", "PARAMETER top_k 0"), (None, "may ignore top_k")]
)
def test_ollama_gets_a_limit_that_it_reads_and_a_caution_also_on_a_rerun(
    scripted, fingerprint, says
):
    scripted.script = Ollama(scripted, fingerprint=fingerprint)
    (caution,) = fifty(scripted).cautions
    assert says in caution
    assert fifty(scripted, max_requests=0).cautions == [caution]
    assert [body["max_tokens"] for body in scripted.requests] == [6] * 100


def test_a_local_model_that_must_think_is_not_stopped_at_a_comma_in_its_thoughts(scripted):
    scripted.script = Ollama(scripted, thought=100)
    fifty(scripted)
    assert (scripted.requests[-1]["max_tokens"], "stop" in scripted.requests[-1]) == (256, False)


def test_a_limit_that_is_ignored_gets_its_other_name_and_then_a_caution(scripted):
    def script(body):
        status, reply, headers = scripted.usual(body)
        reply["usage"]["completion_tokens"] = 50 * 400
        return status, reply, headers

    scripted.script = script
    assert "ignores the limit on tokens" in repr(fifty(scripted, llm_concurrency=1))
    assert ["max_completion_tokens" in body for body in scripted.requests] == [False, True]


def test_a_replay_far_past_its_requests_stops_and_says_how_to_go_on(scripted):
    scripted.script = Ollama(scripted)
    with pytest.raises(TailgaugeError, match=r"estimate was 24.*about 3,072.*add per_request=1"):
        replay(llm_concurrency=1)
    assert len(scripted.requests) == 3 * 24 + 100 + 1
    # The next estimate is true, whether it learns from the cache or is told.
    with pytest.raises(TailgaugeError, match=f"would send about {3072 - 173:,} requests"):
        replay(max_requests=100)
    with pytest.raises(TailgaugeError, match="would send about 3,072 requests"):
        replay(",per_request=1", max_requests=100, cache="none")


def test_a_replay_far_past_its_tokens_stops_unless_they_have_a_cap(scripted):
    scripted.script = OpenAi(scripted, thought=1000, takes_n=True)
    with pytest.raises(TailgaugeError, match=r"estimate was 24,768.*set --max-tokens"):
        replay(llm_concurrency=1)
    assert sum(body.get("max_completion_tokens") == 2048 for body in scripted.requests) == 2
    with pytest.raises(TailgaugeError, match=f"22 requests and {22 * (100 + 128 * 1001):,} tokens"):
        replay(max_tokens=10**6)
    assert_allclose(first(replay(max_tokens=10**7, cache="none")), sampled_truth())
