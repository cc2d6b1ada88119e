"""The command with one more model, which hangs or ends the process when the price halves."""

import time
from pathlib import Path

from forecasters.ewma import Ewma
from forecasters.registry import FORECASTERS
from tailgauge.cli import main


class Rigged(Ewma):
    def forecast(self, history, fresh):
        if history[-fresh:].min() < -0.5:
            if Path("explode").exists():
                raise MemoryError("rigged to explode")  # Any other would cost only its forecasts.
            Path("entered").touch()
            while Path("hang").exists():
                time.sleep(0.05)
        return super().forecast(history, fresh)


if __name__ == "__main__":
    FORECASTERS["rigged"] = Rigged
    main()
