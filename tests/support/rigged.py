"""The command with a model which hangs when the price halves, and a host that can fail."""

import time
from pathlib import Path

from forecasters.ewma import Ewma
from forecasters.registry import FORECASTERS
from streams.hosts import watchdog
from streams.hosts.host import Host
from tailgauge.cli import main


class Rigged(Ewma):
    def forecast(self, history, fresh):
        if history[-fresh:].min() < -0.5:
            Path("entered").touch()
            while Path("hang").exists():
                time.sleep(0.05)
        return super().forecast(history, fresh)


def apply(host, *arguments, sound=Host.apply):
    outputs = sound(host, *arguments)
    if Path("explode").exists():
        raise RuntimeError("rigged to explode")
    return outputs


if __name__ == "__main__":
    FORECASTERS["rigged"] = Rigged
    Host.apply, watchdog.HANG_SECONDS = apply, 1
    main()
