"""The flags that commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Tapes = Annotated[
    list[Path],
    Argument(metavar="TAPE...", help="Files or folders of prices, or - for standard input."),
]
ConfigFile = Annotated[Path | None, Option(metavar="FILE", help="A TOML file of settings.")]
Models = Annotated[
    list[str] | None,
    Option(metavar="M", help="A model, such as garch:dist=t. Repeat for more. See `models`."),
]
Levels = Annotated[
    list[str] | None,
    Option(metavar="L", help="A confidence level. Repeat for more. [default: 99 97.5 95 90]"),
]
Bar = Annotated[
    str | None,
    Option(metavar="B", help="Bar length, such as 5m or 1d. [default: the tape's, else 1m]"),
]
Returns = Annotated[str | None, Option(metavar="R", help="log or simple. [default: log]")]
TestWindow = Annotated[
    int | None, Option(metavar="N", help="Bars in the rolling backtests. [default: 250]")
]
Port = Annotated[int | None, Option(metavar="N", help="The HTTP port. [default: 8750]")]
Kafka = Annotated[str | None, Option(metavar="HOST:PORT", help="The Kafka broker.")]
TopicPrefix = Annotated[
    str | None, Option(metavar="P", help="Start of the topics' names. [default: tailgauge]")
]
Split = Annotated[
    list[str] | None,
    Option(metavar="S", help="A known split, like AAPL,2020-08-31,4:1. Repeat for more."),
]
SplitsFile = Annotated[str | None, Option(metavar="FILE", help="Known splits, one on each line.")]
Calendar = Annotated[
    list[str] | None,
    Option(metavar="C", help="An exchange's hours, like XNYS or '*.L=XLON'. Repeat for more."),
]
Positions = Annotated[
    list[str] | None, Option(metavar="FILE", help="Portfolios: symbols with weights or quantities.")
]
Plugins = Annotated[
    list[str] | None, Option(metavar="FILE", help="A .py file or module that registers models.")
]
Out = Annotated[Path | None, Option(metavar="DIR", help="Write the report and its tables here.")]
DqLags = Annotated[int | None, Option(metavar="N", help="Lagged hits in the DQ test. [default: 4]")]
DqSquaredReturn = Annotated[
    bool | None,
    Option("--dq-squared-return", help="Add the last squared return to DQ, as R's GAS does."),
]
Z2BreachLevel = Annotated[
    str | None, Option(metavar="L", help="Also give Pele's Z2, on this level's breaches.")
]
BatchSize = Annotated[
    int | None, Option(metavar="N", help="Windows in a call of TimesFM. [default: 32]")
]
MaxRequests = Annotated[
    int | None,
    Option(metavar="N", help="Cap on LLM requests: a replay's, or a day's. [default: 10000]"),
]
MaxTokens = Annotated[int | None, Option(metavar="N", help="The same cap, on tokens.")]
Cache = Annotated[
    str | None,
    Option(metavar="DIR", help="Keeps LLM replies, or `none`. [default: tailgauge-cache]"),
]
Url = Annotated[str | None, Option("--url", metavar="URL", help="A running monitor's address.")]
TokenFile = Annotated[
    str | None, Option(metavar="FILE", help="Holds the HTTP token. Or set TAILGAUGE_TOKEN.")
]
FalseAlarmEvery = Annotated[
    str | None,
    Option(metavar="D", help="The least mean time to a false drift alarm. [default: 100y]"),
]
