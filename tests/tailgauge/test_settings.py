import inspect
import re
from pathlib import Path

import pytest
import typer

import tailgauge
from streams.core.levels import parse_level
from streams.errors import TailgaugeError
from tailgauge.alerting import make_subscribers
from tailgauge.cli import app
from tailgauge.settings import load_settings
from tailgauge.settings_schema import FLAGS, SettingsSchema

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize("spelling", [0.975, "0.975", 97.5, "97.5", " 97.5% "])
def test_every_spelling_of_a_level_is_the_same_number(spelling):
    assert parse_level(spelling) == 0.975


@pytest.mark.parametrize("wrong", ["0.01", "1", "5%", "100", "0.99%", "nan", "inf", "high", ""])
def test_a_tail_probability_is_not_taken_for_a_level(wrong):
    with pytest.raises(TailgaugeError, match=r"write 0\.99"):
        parse_level(wrong)


def test_flags_win_over_variables_and_variables_over_the_file(tmp_path, monkeypatch):
    config = tmp_path / "tailgauge.toml"
    config.write_text('port = 1\nbar = "1h"\ngrace = "3s"\nlevels = [95, 0.99]\n')
    monkeypatch.setenv("TAILGAUGE_CONFIG", str(config))
    monkeypatch.setenv("TAILGAUGE_PORT", "2")
    monkeypatch.setenv("TAILGAUGE_BAR", "5m")
    monkeypatch.setenv("TAILGAUGE_MODELS", "garch:dist=t,refit=5; ewma")
    settings = load_settings(None, port=3, bar=None)
    assert (settings.port, settings.bar, settings.grace) == (3, "5m", "3s")
    assert [model.label for model in settings.config().models] == ["garch:dist=t,refit=5", "ewma"]
    assert settings.config().levels == (0.99, 0.95)


@pytest.mark.parametrize(
    ("toml", "says"),
    [
        ('modles = ["ewma"]', "'modles' is not a setting. Did you mean 'models'"),
        ("port = 70000", "port cannot be 70000"),
        ('returns = "percent"', "log or simple"),
        ('bar = "1M"', "30s, 5m, 1h or 1d"),
        ('bar = "0s"', "longer than zero"),
        ('bar = "3000y"', "1000y or less"),
        ("models = []", "at least one model"),
        ('models = ["ewma", "ewma"]', "Two models are labelled 'ewma'"),
        ("port = ", "TOML"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, toml, says):
    (tmp_path / "c.toml").write_text(toml)
    with pytest.raises(TailgaugeError, match=says):
        load_settings(tmp_path / "c.toml").config()


def test_a_misspelt_variable_is_not_ignored(monkeypatch):
    monkeypatch.setenv("TAILGAUGE_MODEL", "ewma")
    with pytest.raises(TailgaugeError, match="Did you mean 'TAILGAUGE_MODELS'"):
        load_settings(None)


def test_the_manual_has_every_setting_and_its_flag():
    manual = (DOCS / "settings.md").read_text() + (DOCS / "kafka.md").read_text()
    names = [*SettingsSchema.__struct_fields__, *(flag.name for flag in FLAGS.values())]
    assert [name for name in names if not re.search(rf"`{name}[` ]", manual)] == []


def test_every_declared_flag_is_offered_by_a_command():
    commands = typer.main.get_command(app).commands.values()
    assert set(FLAGS) <= {option.name for command in commands for option in command.params}


def test_a_python_keyword_is_in_the_signature_and_the_docstring_with_its_default():
    assert "test_window: int | None = None" in str(inspect.signature(tailgauge.Monitor))
    assert re.search(r"test_window: .* \[default: 250\]", tailgauge.replay.__doc__)


def test_a_function_refuses_a_setting_that_it_does_not_offer():
    with pytest.raises(TypeError, match="unexpected keyword argument 'port'"):
        tailgauge.Monitor(port=9000)
    with pytest.raises(TailgaugeError, match="There is no keyword 'models'"):
        tailgauge.evaluate("forecasts.csv", models=["ewma"])


HOOK = '[[subscribers]]\nname = "a"\nwebhook = "https://example.com/hunter2"\n'
SIGNED = f'{HOOK}secret = "whsec_{"A" * 32}"\n'


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("[[limits]]\nlevel = 99\nvar = 5", 'Limit 1: var cannot be 5.0. .* 0.05 or "5%"'),
        ("[[limits]]\nlevel = 99\nes = -0.05", "es cannot be -0.05"),
        ("[[limits]]\nlevel = 99\nvar = nan", "var cannot be nan"),
        ("[[limits]]\nlevel = 99", "limits nothing"),
        ("[[limits]]\nvar = 0.05", "Limit 1: it has no level"),
        ("[[limits]]\nlevel = 98\nvar = 0.05", "0.98 is not among the levels"),
        ('[[limits]]\nlevel = 99\nvar = 0.05\nmodels = "grach"', "No model matches 'grach'"),
        ('[[limits]]\nlevel = 99\nvar = 0.05\nsymbol = "A"', "Did you mean 'symbols'"),
        ('[[limits]]\nlevel = 99\nvar = 0.05\nbar = "1d"', "move it above"),
        ('[[limits]]\nlevel = 99\nvar = 0.05\nsymbols = "A,B"', "is one pattern"),
        (SIGNED + 'kinds = "breach"\nseverity = "critical"', "Only drift, limit, suspect_price"),
        ("stale_after = 300", "length of time in quotes"),
        ("[limits]\nlevel = 99", r"each headed \[\[limits\]\]"),
        ("breach_levels = [0.98]", "which levels lacks"),
        ('false_alarm_every = "0"', "longer than zero"),
        ('false_alarm_every = "999999y"', "not a length of time"),
        ('token = ["hunter2"]', "token cannot be that"),
        (HOOK, "Subscriber a: .*both webhook and secret"),
        (HOOK + 'secret = "hunter2"', "openssl rand"),
        (HOOK + 'secret = "${NO_SUCH_SECRET}"', "NO_SUCH_SECRET is not set"),
        (SIGNED.replace("https", "file"), "starts with http"),
        (SIGNED * 2, "Two subscribers are named 'a'"),
        (SIGNED + 'severity = "high"', "table 1, severity: Choose info, warning or critical"),
        (SIGNED + 'kinds = "stale"', "Did you mean 'stale_feed'"),
        (SIGNED + 'group_wait = "soon"', "not a length of time"),
        ('[[subscribers]]\nname = "a b"\napprise = "x://hunter2"', "letters, digits"),
        ('[[subscribers]]\nname = "a"\napprise = "x://hunter2"', "Apprise cannot use this URL"),
    ],
)
def test_a_slip_in_the_alerting_is_named_and_no_secret_is_quoted(tmp_path, text, says):
    def load():
        settings = load_settings(tmp_path / "config.toml")
        return list(make_subscribers(settings.subscribers, settings.config()))

    (tmp_path / "config.toml").write_text(text)
    with pytest.raises(TailgaugeError, match=says) as raised:
        load()
    assert "hunter2" not in str(raised.value)


def test_a_file_from_windows_is_read_and_a_word_processors_quote_is_named(tmp_path):
    (file := tmp_path / "s.toml").write_text('bar = "1d"\r\n', encoding="utf-16")
    assert load_settings(file).bar == "1d"
    file.write_text("idle = '1s'\nbar = \u201c1d\u201d\n", encoding="utf-8")
    with pytest.raises(TailgaugeError, match=r"line 2.*left double quotation mark"):
        load_settings(file)
