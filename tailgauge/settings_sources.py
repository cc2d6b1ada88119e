"""Reads and validates settings: flags, then TAILGAUGE_* variables, then a TOML file."""

import codecs
import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from forecasters.registry import suggest
from streams.errors import TailgaugeError
from tailgauge.settings_schema import (
    SECRETS,
    SEPARATORS,
    LimitTable,
    ScenarioTable,
    SettingsSchema,
    SourceTable,
    SubscriberTable,
)

PREFIX = "TAILGAUGE_"
_NOT_SETTINGS = ("TAILGAUGE_CONFIG", "TAILGAUGE_REFERENCE_DATA", "TAILGAUGE_TEST_KAFKA")
_LOOK_ALIKES = re.compile("[\u00a0\u202f\u2018\u2019\u201c\u201d\u2013\u2212]")
"""What a word processor puts for a space, a quote or a minus."""
_TABLES = {
    "limits": LimitTable,
    "scenarios": ScenarioTable,
    "sources": SourceTable,
    "subscribers": SubscriberTable,
}
_ADVICE = {
    "returns": "Choose log or simple",
    "start": "Choose earliest or latest",
    "base_currency": "Write a currency's code, such as USD",
    **dict.fromkeys(
        ("var_money", "es_money", "loss_money", "stress_money"), "Write a number, such as 200_000"
    ),
    "horizons": "Write a number of bars from 1 to 500, such as 10",
    "severity": "Choose info, warning or critical",
    **dict.fromkeys(
        ("bar", "grace", "stale_after", "false_alarm_every", "group_wait", "group_max"),
        'Write a length of time in quotes, such as "30s", "5m" or "1d"',
    ),
    "name": "Use up to 64 letters, digits, '.', '_' and '-'",
    "kafka_sasl_mechanism": "Choose PLAIN, SCRAM-SHA-256, SCRAM-SHA-512 or OAUTHBEARER",
}


def merge_sources(config: Path | None, flags: Mapping[str, object]) -> dict[str, Any]:
    """Return each setting that is given, from the source with the highest precedence."""
    if config is None and os.environ.get("TAILGAUGE_CONFIG"):
        config = Path(os.environ["TAILGAUGE_CONFIG"])
    from_file = validate(read_toml(config, "--config"), str(config)) if config else {}
    from_flags = validate(flags, "The command line")
    chosen: dict[str, Any] = {}
    for source in (from_file, _from_environment(), from_flags):
        for secret in SECRETS:  # A secret and its file are one setting.
            if source.keys() & (forms := {secret, f"{secret}_file"}):
                chosen = {key: value for key, value in chosen.items() if key not in forms}
        chosen |= source
    return chosen


def read_toml(path: Path, flag: str) -> dict[str, Any]:
    text = ""
    try:
        content = path.read_bytes()
        is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # As PowerShell's.
        text = content.decode("utf-16" if is_wide else "utf-8-sig")
        values = tomllib.loads(text)
    except (OSError, ValueError) as error:
        cause = str(getattr(error, "strerror", None) or error)
        line = re.search(r"at line (\d+)", cause)
        if odd := line and _LOOK_ALIKES.search(text.split("\n")[int(line[1]) - 1]):
            cause += f", where it has a {unicodedata.name(odd[0]).lower()} for a plain one"
        raise TailgaugeError(
            f"{path} cannot be read as UTF-8 TOML: {cause}. Check {flag}."
        ) from None
    return values


def _from_environment() -> dict[str, Any]:
    values = {}
    known = [PREFIX + key.upper() for key in SettingsSchema.__struct_fields__]
    for name, text in os.environ.items():
        if not name.startswith(PREFIX) or name in _NOT_SETTINGS or not text:
            continue
        if name not in known:
            raise TailgaugeError(f"{name} is not a setting. {suggest(name, known)}")
        key = name.removeprefix(PREFIX).lower()
        value = text.split(SEPARATORS[key].text) if key in SEPARATORS else text
        if key in _TABLES:
            try:
                value = msgspec.json.decode(text)
            except msgspec.DecodeError:
                raise TailgaugeError(
                    f"{name} is not JSON. Write it as a list of objects."
                ) from None
        values.update(validate({key: value}, name))
    return values


def validate(values: Mapping[str, object], source: str) -> dict[str, Any]:
    """Convert each value to its setting's type. An error names the `source`."""
    checked, known = {}, SettingsSchema.__struct_fields__
    for key, value in values.items():
        if key not in known:
            raise TailgaugeError(f"{source}: {key!r} is not a setting. {suggest(key, known)}")
        listed = [value] if key in SEPARATORS and isinstance(value, str | float | int) else value
        try:
            checked[key] = getattr(
                msgspec.convert({key: listed}, SettingsSchema, strict=False), key
            )
        except msgspec.ValidationError as error:
            raise TailgaugeError(f"{source}: {_describe_error(key, value, str(error))}") from None
    return checked


def _describe_error(key: str, value: object, error: str) -> str:
    """Reword msgspec's error. Never quote a secret, or a table, which may hold one."""
    cause, _, path = error.replace("`", "").partition(" - at ")
    place = re.fullmatch(rf"\$\.{key}\[(\d+)\]\.?(\w*).*", path)
    field = place[2] if place and key in _TABLES else key
    is_free_text = (key, field) == ("scenarios", "name")
    cause = (cause if is_free_text else _ADVICE.get(field, cause)) + "."
    if key not in _TABLES:
        return f"{key} cannot be {'that' if key in SECRETS else repr(value)}. {cause}"
    if not place:
        return f"{key} must be a list of tables, each headed [[{key}]]."
    if unknown := re.search("unknown field (.*)\\.", cause):
        hint = suggest(unknown[1], _TABLES[key].__struct_encode_fields__)
        if unknown[1] in SettingsSchema.__struct_fields__:
            hint = f"If it is a setting of the monitor, move it above the first [[...]]. {hint}"
        cause = f"{unknown[1]!r} is not one of its keys. {hint}"
    return f"{key}, table {int(place[1]) + 1}{f', {field}' if field else ''}: {cause}"
