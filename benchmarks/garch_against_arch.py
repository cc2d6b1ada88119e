"""Walk-forward GARCH(1,1), refitted daily on 1,000 days: our forecaster beside arch, in one run.

For each distribution it prints how closely the 99% VaR agrees, and the ratio of CPU time. arch is
fitted afresh on every 40th day, to keep the run short. "As likely" means that arch's own likelihood
is at least as high at our parameters as at its own.
"""

import time

import numpy as np
from arch import arch_model

from forecasters.garch.forecaster import Garch
from forecasters.protocol import Floats
from forecasters.registry import parse_model
from tailgauge.commands.demo import load_prices

WINDOW = 1000
EVERY = 40


def compare(markets: list[Floats], dist: str) -> str:
    ours = parse_model(f"garch:dist={dist},window={WINDOW},refit=1")
    ours.build([0.99]).update(markets[0][:WINDOW])  # Compile, or load the compiled kernels.
    our_time = their_time = 0.0
    days, gaps, as_likely = 0, [], []
    for returns in markets:
        garch = ours.build([0.99])
        assert isinstance(garch, Garch)
        for end in range(WINDOW, len(returns), EVERY):
            started = time.process_time()
            days += EVERY if garch.seen else 1
            our_var = garch.update(returns[garch.seen : end]).var[-1, 0]
            between = time.process_time()
            model = arch_model(returns[end - WINDOW : end], dist=dist, rescale=False)
            result = model.fit(disp="off", show_warning=False)
            ahead = result.forecast(horizon=1)
            quantile = model.distribution.ppf(0.01, result.params.to_numpy()[4:])
            their_var = -(ahead.mean.iloc[-1, 0] + np.sqrt(ahead.variance.iloc[-1, 0]) * quantile)
            our_time += between - started
            their_time += time.process_time() - between

            gaps.append(abs(our_var / their_var - 1))
            at_ours = model.fix(garch.parameters[: len(result.params)])
            as_likely.append(at_ours.loglikelihood >= result.loglikelihood)

    close = np.array(gaps) < 0.01
    our_time, their_time = our_time / days, their_time / len(gaps)
    return (
        f"{dist:<7}{len(gaps):>5}{np.median(gaps):>13.4%}{close.mean():>11.1%}"
        f"{np.mean(close | as_likely):>14.1%}{our_time * 1e6:>9.0f} us{their_time * 1e3:>8.1f} ms"
        f"{their_time / our_time:>7.0f}x"
    )


if __name__ == "__main__":
    # In percent, which arch's optimiser needs.
    series = [100 * np.diff(np.log(prices.whole().price)) for prices in load_prices().values()]
    print(
        f"{'errors':<7} days   median gap  within 1%  or as likely  ours a day  arch a day  ratio"
    )
    for name in ("normal", "t", "skewt"):
        print(compare(series, name))
