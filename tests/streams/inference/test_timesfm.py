"""`timesfm` and `finetune`, on the real architecture at a tiny size."""

import json
import shutil
import threading
from concurrent.futures import CancelledError
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from safetensors.numpy import save_file
from scipy import stats

import tailgauge
from benchmarks.random_weights import random_module, save
from forecasters.timesfm import head
from forecasters.timesfm.linear_fit import linear_heads
from streams.files.hints import Hints
from streams.files.readers.prices.reader import read_tape
from streams.inference.roster import Roster
from streams.inference.timesfm import weights
from streams.inference.timesfm.examples import split_tape
from streams.inference.timesfm.head_files import read_head, write_head
from streams.inference.timesfm.runner import Runners
from tailgauge.settings import Settings, make_settings
from tests.support.prices import daily_tape, log_returns, write
from tests.support.processes import in_process
from tests.support.tiny_timesfm import LAST_TRAINED, TRAINING_BARS, garch_tape, torch_checkpoint

pytestmark = pytest.mark.xdist_group("timesfm")

HELD_OUT = LAST_TRAINED + timedelta(1)
TAPE = daily_tape(last="2008-06-30")
FIXTURES = Path(__file__).parents[2] / "fixtures"


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    """Weights that are random throughout, so that deciles cross and every term matters."""
    return save(random_module(2, 32, 2), tmp_path_factory.mktemp("noise") / "weights")


def refused(says, model, tape=TAPE, **settings):
    with pytest.raises(tailgauge.TailgaugeError, match=says):
        tailgauge.replay(tape, models=[model], **settings)


def test_zero_shot_is_the_packages_own_forecast_at_each_stride(noise):
    import timesfm

    theirs = weights.architecture(2, 32, 2)
    theirs.load_checkpoint(str(noise))
    off = {"force_flip_invariance": False, "infer_is_positive": False}
    on = {"use_continuous_quantile_head": True, "fix_quantile_crossing": True}
    theirs.compile(timesfm.ForecastConfig(512, 128, per_core_batch_size=2, **off, **on), False)
    tape = TAPE.filter(symbol="WTI")
    returns = np.diff(np.log(tape["price"].to_numpy()))
    models = [f"timesfm:weights={noise},warmup=400,stride={n},name={n}" for n in (1, 21, 63)]
    result = tailgauge.replay(tape, models=models, levels=[0.99, 0.9, 0.7])

    # A context that is padded, and a whole one. Both start a stride of each length.
    deciles = theirs.forecast(63, [returns[:400], returns[14:526]])[1]
    for stride, (level, decile) in ((1, (0.9, 1)), (21, (0.9, 1)), (63, (0.9, 1)), (63, (0.7, 3))):
        var = result.forecasts.filter(model=str(stride), level=level)["var"].to_numpy()
        assert_allclose([var[:stride], var[126:][:stride]], -deciles[:, :stride, decile], atol=2e-6)
    assert result.forecasts.filter(level=0.99).is_empty()
    assert result.forecasts["es"].count() == result.summary["missed"].sum() == 0
    assert "1 gives no forecast at 99%: zero-shot, it has only deciles" in result.cautions[0]
    assert "runs on the CPU" in result.readings[1]
    assert "not Google's size" in result.readings[1]


def test_a_live_monitor_is_told_that_zero_shot_cannot_alert_at_99(noise):
    models = [f"timesfm:weights={noise},name=deciles", "ewma"]
    said = []
    for primary in ("deciles", "ewma"):
        settings = make_settings(models=models, levels=[0.99, 0.9], primary_model=primary)
        with Roster(settings.config(), settings.engine_limits(), live=False) as roster:
            said.append(" ".join(roster.config.alert_cautions()))
    assert ("deciles, has no forecast" in said[0], said[1]) == (True, "")


def test_a_pytorch_checkpoint_gives_the_deciles_that_pytorch_does(tmp_path):
    """The expected values are from timesfm's own `forecast` on PyTorch 2.13."""
    from forecasters.timesfm.network import Network

    save_file(numbers := torch_checkpoint(), tmp_path / "model.safetensors")
    (output,) = Network(weights.load(str(tmp_path)).module, 512, 1).run([log_returns()[:512]])
    expected = [
        [-0.0168659, -0.0168659, -0.0168659, -0.0168659, 0.0263256],
        [-0.0427257, -0.0427257, -0.0427257, -0.0287024, 0.0091462],
        [-0.0505608, -0.04078, -0.0192177, -0.0034361, -0.0034361],
    ]
    assert_allclose(output.deciles[:3], expected, atol=2e-6)
    del numbers["stacked_xf.1.ff0.weight"]
    save_file(numbers, tmp_path / "model.safetensors")
    refused("cannot be loaded.*stacked_xf.1.ff0", f"timesfm:weights={tmp_path}")


def test_a_named_tail_goes_through_the_first_decile(tiny):
    models = [f"timesfm:weights={tiny.weights},tail={t},name={t}" for t in ("none", "normal", "t")]
    forecasts = tailgauge.replay(TAPE, models=models, levels=[0.99, 0.95, 0.9]).forecasts

    def figure(model, level, name="var"):
        return forecasts.filter(model=model, level=level)[name].to_numpy()

    for name, law in (("normal", stats.norm()), ("t", stats.t(5))):
        assert_allclose(figure(name, 0.9), figure("none", 0.9))
        unit = (figure(name, 0.95) - figure(name, 0.9)) / (law.ppf(0.95) - law.ppf(0.9))
        shortfall = law.expect(lb=law.ppf(0.99), conditional=True) - law.ppf(0.9)
        assert_allclose(figure(name, 0.99, "es"), figure(name, 0.9) + unit * shortfall, rtol=1e-6)


def test_a_series_alone_equals_the_same_in_a_batch_and_nothing_compiles_twice(noise):
    limits = Settings(batch_wait="1h").engine_limits()
    runner, returns = Runners(limits).get(str(noise), 512), log_returns()
    contexts = [returns[i * 70 :][: 512 - 7 * i] * 10.0 ** (i % 5) for i in range(64)]
    futures = [runner.submit(context, lambda output, _: output) for context in contexts]
    together = [future.result() for future in futures]
    runner.close()
    assert runner.calls == 2
    for context, output in zip(contexts, together, strict=True):
        (alone,) = runner.network.run([context])
        assert_array_equal(alone.embedding, output.embedding)
        assert_array_equal(alone.deciles, output.deciles)
    assert runner.network.compilations == 1


def test_the_transformer_runs_only_the_groups_of_rows_that_are_waiting(noise, monkeypatch):
    import jax
    from timesfm.flax.transformer import Transformer

    from forecasters.timesfm.network import Network

    def counted(layer, tokens, *rest, call=Transformer.__call__):
        jax.debug.callback(lambda tokens: rows.append(len(tokens)), tokens)
        return call(layer, tokens, *rest)

    batch, group = 10, 3  # A quarter of the batch, rounded up.
    monkeypatch.setattr(Transformer, "__call__", counted)
    network, layers = Network(weights.load(str(noise)).module, 32, batch), 2
    for waiting in range(1, batch + 1):
        rows = []
        assert len(network.run([log_returns()[:32]] * waiting)) == waiting
        jax.effects_barrier()
        assert waiting <= sum(rows) / layers < waiting + group
    assert network.compilations == 1


@pytest.mark.slow
def test_on_held_out_garch_the_trained_head_beats_the_untrained_and_is_calibrated(tiny, tmp_path):
    settings = {"start": HELD_OUT, "batch_size": 256}
    result = tailgauge.replay(tiny.tape, models=[f"timesfm:head={tiny.head}"], **settings)
    returns = np.diff(np.log(pl.read_csv(tiny.tape).drop("date").to_numpy()), axis=0)
    size = np.sqrt(pl.DataFrame(returns**2).select(pl.all().rolling_mean(512)).to_numpy())
    outcomes, size = returns[TRAINING_BARS:], size[TRAINING_BARS - 1 : -1]
    for (level,), rows in result.summary.group_by("level"):
        expected = outcomes.size * (1 - level)
        assert abs(rows["breaches"].sum() - expected) < 3 * np.sqrt(expected)
        assert abs(rows["z2"].mean()) < 4 / np.sqrt(expected)
        margin = outcomes + stats.norm.ppf(level) * size
        untrained = np.mean((1 - level - (margin < 0)) * margin, axis=0)
        assert np.mean(rows["quantile_score"].to_numpy() / untrained) < 0.98

    # That baseline is what the untrained head gives: a normal tail on the root mean square.
    card = read_head(tiny.head).card
    write_head(tmp_path, card, head.untrained(np.ones((2, 32)), 1, len(card.levels)))
    first = pl.read_csv(tiny.tape)["date", "S0"]
    blank = tailgauge.replay(first, models=[f"timesfm:head={tmp_path}"], levels=[0.99], **settings)
    assert_allclose(blank.forecasts["var"], 2.3263479 * size[:, 0], rtol=1e-6)


def test_the_untrained_heads_es_is_a_normals_however_far_apart_the_levels():
    tails = np.array([0.001, 0.1, 0.4])
    es = head.apply(head.untrained(np.ones((2, 4)), 1, 3), np.ones(4), tails)[1]
    assert_allclose(es[0], stats.norm.pdf(stats.norm.ppf(tails)) / tails, rtol=1e-6)


def test_the_linear_part_recovers_a_known_size_and_tail_at_each_bar_ahead():
    """The next return is t(5) times exp(0.4 z), and the one after it t(5) times exp(0.2 z)."""
    draw, tails, law = np.random.default_rng(0), np.array([0.01, 0.025, 0.1]), stats.t(5)
    mixing, powers = np.eye(4) + 0.3, np.array([0.4, 0.2])
    factors = draw.normal(size=(200_000, 4))
    embeddings = np.float32(7 + factors @ mixing)
    outcomes = np.exp(powers * factors[:, :1]) * law.rvs((len(factors), 2), random_state=draw)
    outcomes[-999:, 1] = np.nan
    start = head.untrained(embeddings, 2, 3)
    *_, fitted = linear_heads(start, embeddings, np.float32(outcomes), tails)

    shortfall = [law.expect(lb=law.isf(tail), conditional=True) for tail in tails]
    for z in (-1, 0, 1):
        var, es = head.apply(fitted, 7 + z * mixing[0], tails)
        assert_allclose(var, np.outer(np.exp(powers * z), law.isf(tails)), rtol=0.05)
        assert_allclose(es, np.outer(np.exp(powers * z), shortfall), rtol=0.05)


@pytest.mark.parametrize("returns", [[0.0], [1.0], [-1.0, 1.0], [0.0] * 49 + [-50.0]])
def test_the_linear_part_stays_finite_and_coherent_on_tied_returns(returns):
    embeddings = np.random.default_rng(0).normal(size=(300, 4)).astype(np.float32)
    outcomes, tails = np.full((300, 2), np.nan, np.float32), np.array([0.001, 0.01, 0.1])
    outcomes[:, 0] = np.resize(returns, 300)
    for fitted in linear_heads(head.untrained(embeddings, 2, 3), embeddings, outcomes, tails):
        var, es = head.apply(fitted, embeddings, tails)
        assert (np.isfinite(es) & (es >= var) & (var > 0)).all()


def test_closing_does_not_wait_for_a_download(monkeypatch):
    began, ended = threading.Event(), threading.Event()
    monkeypatch.setattr(weights, "fetch", lambda _: began.set() or ended.wait())
    monkeypatch.setattr(threading.Thread, "join", lambda *_: pytest.fail("it waited"))
    runner = Runners(Settings().engine_limits()).get("example/slow", 512)
    future = runner.submit(np.ones(1), None)
    began.wait()
    runner.close()
    ended.set()
    assert isinstance(future.exception(), CancelledError)


def test_a_replay_scores_training_dates_only_when_told_to(tiny):
    model, tape = f"timesfm:head={tiny.head}", pl.read_csv(tiny.tape)["date", "S0"][4400:5100]
    refused(f"Pass --from {HELD_OUT}, or --in-sample", model, tape)
    refused("trained on bars up to", model, tape, start=LAST_TRAINED)
    assert "results are flattered" in repr(tailgauge.replay(tape, models=[model], in_sample=True))


def test_live_a_head_gives_no_forecast_of_its_training_dates(tiny):
    prices = pl.read_csv(tiny.tape)["date", "S0"]
    ticks = [{"symbol": "S0", "ts": f"{day}T12:00", "price": price} for day, price in prices.rows()]
    with tailgauge.Monitor(models=[f"timesfm:head={tiny.head}"], bar="1d") as monitor:
        monitor.feed(ticks[:5001])
        assert monitor.wait().risk == []
        monitor.feed(ticks[5001])
        assert [risk.time[:10] for risk in monitor.wait().risk] == [str(LAST_TRAINED)]


def test_a_head_is_refused_where_it_does_not_apply(tiny, noise):
    model = f"timesfm:head={tiny.head}"
    refused("trained on other weights", f"{model},weights={noise}")
    refused("trained on 1d log returns", model, returns="simple")
    refused("strides up to 1", f"{model},stride=21")
    refused(r"no forecast at 98%: its head has 99\.9%", model, levels=[0.98])
    refused("windows of 512 returns", f"{model},warmup=300")
    refused("Drop tail or head", f"{model},tail=t")
    refused("There is no head in", f"timesfm:head={tiny.weights}")


@pytest.mark.parametrize(
    ("name", "spoil", "says"),
    [
        ("head.npz", lambda data: data[:-9], "damaged"),
        ("head.json", lambda data: data[:99], "damaged"),
        ("head.json", lambda data: data.replace(b'"stride": 1', b'"stride": 5'), "were changed"),
        ("head.json", lambda data: data.replace(b'"format": 1', b'"format": 2'), "Upgrade"),
    ],
)
def test_a_damaged_or_newer_head_is_refused(tmp_path, name, spoil, says):
    shutil.copytree(FIXTURES / "head-1", tmp_path, dirs_exist_ok=True)
    (tmp_path / name).write_bytes(spoil((tmp_path / name).read_bytes()))
    refused(says, f"timesfm:head={tmp_path}")


def test_a_head_of_format_1_still_gives_the_figures_that_it_gave():
    card, numbers, _ = read_head(FIXTURES / "head-1")
    recorded = json.loads((FIXTURES / "head-1" / "figures.json").read_text())
    figures = head.apply(numbers, np.array(recorded["embedding"]), 1 - np.array(card.levels))
    assert_allclose(figures, [recorded["var"], recorded["es"]], rtol=1e-9)


def test_weights_that_are_absent_untrained_or_incomplete_are_never_replaced(tiny, tmp_path):
    refused("not in the Hugging Face cache.*HF_HUB_OFFLINE", "timesfm:tail=t,weights=no-one/none")
    refused("There is no folder", f"timesfm:weights={tmp_path}/nothing")
    refused("cannot be loaded", f"timesfm:weights={tmp_path}")
    blank = save(weights.architecture(2, 32, 2).model, tmp_path / "blank")
    refused("were never trained", f"timesfm:weights={blank}")
    module = random_module(2, 32, 2)
    del module.output_projection_point
    refused("cannot be loaded", f"timesfm:weights={save(module, tmp_path / 'part')}")


def test_a_hub_id_is_read_from_the_hubs_cache(tiny, tmp_path, monkeypatch):
    repository, commit = tmp_path / "models--example--tiny", "a" * 40
    shutil.copytree(tiny.weights, repository / "snapshots" / commit)
    (repository / "refs").mkdir()
    (repository / "refs" / "v1").write_text(commit)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    loaded = weights.load(weights.locate("example/tiny@v1"))
    assert loaded.sha256 == read_head(tiny.head).card.weights_sha256


def test_no_training_outcome_lies_past_the_split_and_none_at_all_past_the_end():
    def split(tape):
        tape, day = read_tape([tape], Hints()), 86_400_000_000
        first = tape.series["S0"].first
        return split_tape(
            tape, Settings().config(tape), first + 1400 * day, first + 1000 * day, 21, 1
        )

    def changed_from(row):
        wobble = pl.when(pl.int_range(pl.len()) >= row).then(2 + pl.int_range(pl.len()) % 2)
        return split(garch_tape(1, 1600).with_columns(pl.col("S0") * wobble.otherwise(1))).series[0]

    usual = changed_from(9999)
    assert_array_equal(changed_from(1401).outcomes, usual.outcomes)
    assert (changed_from(1400).outcomes[-1, 0] != usual.outcomes[-1, 0]).all()
    training = ~usual.validates
    assert_array_equal(changed_from(1000).outcomes[training], usual.outcomes[training])
    assert np.isfinite(usual.outcomes[training][-3:]).sum(axis=1).tolist() == [3, 2, 1]


def test_thinned_series_take_turns_so_that_every_date_is_trained_on():
    tape = read_tape([garch_tape(3, 1600)], Hints())
    split = split_tape(tape, Settings().config(tape), 2**62, None, 1, 3)
    assert sorted(np.concatenate([one.ends for one in split.series])) == list(range(512, 1600))


def test_fine_tuning_resumes_from_its_cache_stops_early_and_keeps_another_head(
    tiny, tmp_path, monkeypatch
):
    from forecasters.timesfm.network import Network
    from forecasters.timesfm.training import Trainer

    tape = write(
        garch_tape(2, 1500).with_columns(short=pl.when(pl.int_range(1501) < 99).then("S0")),
        tmp_path / "t.csv",
    )
    flags = ("finetune", tape, "--weights", tiny.weights, "--stride", 21, "--out")
    shown = in_process(*flags, tmp_path / "whole")
    assert "too short for one window: 1 series (short)" in shown
    assert "hold about 14 breaches of 99% VaR" in " ".join(shown.split())
    whole = read_head(tmp_path / "whole").card
    assert len(whole.validation_losses) - 1 == whole.best_epoch + 5 < 100
    assert whole.best_epoch == np.argmin(whole.validation_losses)

    def two_epochs(trainer, progress, epoch=Trainer.epoch):
        if progress.epochs == 2:
            raise InterruptedError
        return epoch(trainer, progress)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "epoch", two_epochs)
        with pytest.raises(tailgauge.TailgaugeError):
            in_process(*flags, tmp_path / "cut")
    refused("or finish it", f"timesfm:head={tmp_path / 'cut'}")
    with monkeypatch.context() as patch:
        patch.delattr(Network, "run")
        assert "Resuming after epoch 2" in in_process(*flags, tmp_path / "cut")
        assert "already holds this head" in in_process(*flags, tmp_path / "cut")
    assert read_head(tmp_path / "cut").card == whole
    with pytest.raises(tailgauge.TailgaugeError, match="from other data or options"):
        in_process(*flags, tmp_path / "cut", "--every", 2)
    result = tailgauge.replay(TAPE, models=[f"timesfm:head={tmp_path / 'cut'},stride=21"])
    assert result.summary["observations"].min() > 100


@pytest.mark.parametrize(
    ("flags", "says"),
    [
        (("--to", "1980-06-01"), "no series has more than 512 returns"),
        (("--validate-from", "2030-01-01"), "0 to validate on"),
        (("--validate-from", "soon"), "Write --validate-from"),
    ],
)
def test_a_tape_that_cannot_train_a_head_is_refused(tiny, tmp_path, flags, says):
    with pytest.raises(tailgauge.TailgaugeError, match=says):
        in_process("finetune", tiny.tape, "--weights", tiny.weights, "--out", tmp_path, *flags)


def test_without_the_extras_each_model_says_how_to_install_it(monkeypatch):
    for family, text in (("timesfm", "timesfm"), ("llm", "llm:model=m")):
        monkeypatch.setattr(f"forecasters.{family}.forecaster.find_spec", lambda _: None)
        refused(rf'pip install "\.\[{family}\]"', text)
