"""Count the prices outside a calendar's trading hours. Many suggest the wrong calendar."""

from collections import Counter
from collections.abc import Iterator, Mapping

from streams.core.config import Config
from streams.core.times import show_time
from streams.files.series import PriceSeries


def out_of_hours(series: Mapping[str, PriceSeries], config: Config) -> Iterator[str]:
    """Yield one caution for each calendar that has such prices."""
    shut, total, examples = Counter[str](), Counter[str](), dict[str, str]()
    for symbol, prices in series.items():
        if calendar := config.calendar(symbol):
            for time, _ in prices.blocks():
                outside = time[config.timetable(symbol).is_shut(time)]
                shut[calendar.name] += len(outside)
                total[calendar.name] += len(time)
                if len(outside):
                    examples.setdefault(calendar.name, f"{symbol} at {show_time(int(outside[0]))}")
    for name, example in examples.items():
        yield (
            f"{shut[name]:,} of {total[name]:,} prices are from when {name} was shut, such as "
            f"{example}. Each counts towards the next bar that opens. Unless they are trades out "
            "of hours, check --calendar and --timezone."
        )
