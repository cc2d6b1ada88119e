import pytest

from forecasters.registry import ModelError, parse_model


def test_the_text_is_the_label_unless_a_name_is_given():
    assert parse_model("garch:dist=skewt,refit=5").label == "garch:dist=skewt,refit=5"
    named = parse_model("garch: refit=5, name=desk model, dist=skewt")
    assert named.label == "desk model"
    assert named.definition == parse_model("garch:dist=skewt,refit=5").definition


@pytest.mark.parametrize(
    ("text", "window", "warmup"),
    [
        ("garch", 1000, 250),
        ("garch:window=700", 700, 700),
        ("garch:warmup=100", 1000, 100),
        ("garch:warmup=2500", 2500, 2500),
        ("garch:window=500,warmup=800", 500, 800),
    ],
)
def test_window_and_warm_up_follow_each_other_when_one_is_given(text, window, warmup):
    options = parse_model(text).options
    assert (options.window, options.warmup) == (window, warmup)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("grach", "Did you mean 'garch'"),
        ("zzz", "Choose from auto, historical"),
        ("garch:windw=5", "Did you mean 'window'"),
        ("historical:refit=5", "no option 'refit'"),
        ("garch:dist=cauchy", "dist must be normal or t or skewt or edf, not 'cauchy'"),
        ("garch:window=5", "window must be a whole number, at least 20"),
        ("ewma:decay=1", "above 0 and below 1"),
        ("ewma:decay=nan", "above 0 and below 1"),
        ("ewma:warmup=2.5", "whole number"),
        ("ewma:decay", "key=value"),
        ("ewma:decay=0.9,decay=0.8", "given twice"),
        ("ewma:name=", "1 to 200 printable"),
    ],
)
def test_a_wrong_model_is_told_what_to_write(text, says):
    with pytest.raises(ModelError, match=says):
        parse_model(text)


def test_a_level_beyond_the_reach_of_the_window_gets_a_caution():
    assert "1,000" in parse_model("historical").caution(0.999)
    assert parse_model("historical:window=100").caution(0.99) is None
    assert parse_model("normal").caution(0.999) is None
