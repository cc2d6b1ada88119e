"""`tailgauge models`."""

from forecasters.registry import FORECASTERS, describe_model, describe_options
from tailgauge.commands.terminal import say
from tailgauge.settings import Settings


def run() -> None:
    for family in FORECASTERS:
        say([f"{family}: {describe_model(family)}"], "bold")
        for option in describe_options(family):
            choices = f": {option.allowed}" if isinstance(option.default, str) else ""
            say([f"  {f'{option.key}={option.default}':<16}{option.meaning}{choices}"])
        say([""])
    say(
        [
            "Write a model as name:key=value,key=value. name=TEXT gives it a label.",
            "A window given alone is also the warm-up.",
            f"The default models are {', '.join(Settings().models)}.",
        ]
    )
