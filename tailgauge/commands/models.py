"""`tailgauge models`: lists the models and their options."""

from forecasters.portfolio import LABELS
from forecasters.predictors.option import PredictingOptions
from forecasters.protocol import Options
from forecasters.registry import FORECASTERS, OptionHelp, describe_model, describe_options
from tailgauge.commands.terminal import say
from tailgauge.plugins import load_plugin
from tailgauge.settings import Settings

PREDICTOR_KEYS = set(PredictingOptions.__struct_fields__) - set(Options.__struct_fields__)


def run(settings: Settings) -> None:
    for plugin in settings.plugins:
        load_plugin(plugin)
    predicting = [
        n for n, f in FORECASTERS.items() if issubclass(f.options_type, PredictingOptions)
    ]
    for family in FORECASTERS:
        common = PREDICTOR_KEYS if family in predicting else set()
        options = [option for option in describe_options(family) if option.key not in common]
        _show(f"{family}: {describe_model(family)}", options)
    options = [option for option in describe_options(predicting[0]) if option.key in PREDICTOR_KEYS]
    _show(f"Also for {', '.join(predicting)}:", options)
    say(
        [
            "Write a model as name:key=value,key=value. name=TEXT gives it a label.",
            "A window given alone is also the warm-up.",
            f"The default models are {', '.join(Settings().models)}.",
            f"A portfolio has {', '.join(LABELS)}. Act on the last.",
        ]
    )


def _show(title: str, options: list[OptionHelp]) -> None:
    say([title], "bold")
    for option in options:
        default = (
            str(option.default).lower() if isinstance(option.default, bool) else option.default
        )
        allowed = f": {option.allowed}" if " or " in option.allowed else ""
        say([f"  {f'{option.key}={default}':<19} {option.meaning}{allowed}"])
    say([""])
