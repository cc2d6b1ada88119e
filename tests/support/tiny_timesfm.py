"""TimesFM with two layers of width 32, and a head that the command trained on GARCH prices."""

from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from filelock import FileLock
from scipy import stats

from benchmarks.random_weights import random_module, save
from tests.support.prices import garch_path, write
from tests.support.processes import in_process

FIRST_DAY, TRAINING_BARS = date(1980, 1, 1), 5000
LAST_TRAINED = FIRST_DAY + timedelta(TRAINING_BARS)
GARCH_T = (0.02, 0.15, 0.83, 5)
HEAD_LEVELS = (0.999, 0.99, 0.985, 0.975, 0.95, 0.9, 0.75)


class Tiny(NamedTuple):
    weights: Path
    head: Path
    tape: Path


def garch_tape(series, bars):
    """Arch's simulated returns, as daily prices."""
    days = pl.date_range(FIRST_DAY, FIRST_DAY + timedelta(bars), eager=True)
    paths = {f"S{i}": 0.01 * np.append(0, garch_path(bars, i, GARCH_T)[0]) for i in range(series)}
    return pl.DataFrame({"date": days, **{s: np.exp(r.cumsum()) for s, r in paths.items()}})


def tiny_module():
    """Random, except that one coordinate is constant, and adds a normal's deciles to the noise."""
    module = random_module(2, 32, 2)
    tokenizer, stack = module.tokenizer, module.stacked_xf
    for cleared in (
        tokenizer.output_layer.kernel,
        tokenizer.residual_layer.kernel,
        stack.post_attn_ln.scale,
        stack.post_ff_ln.scale,
    ):
        cleared[...] = cleared[...].at[:, 0].set(0.0)
    tokenizer.output_layer.bias[...] = tokenizer.output_layer.bias[...].at[0].set(1.0)
    outputs = np.append(0.0, stats.norm.ppf(np.arange(1, 10) / 10))
    for block in (module.output_projection_point, module.output_projection_quantiles):
        block.output_layer.kernel[...] *= 0.002
        kernel = 0.002 * block.residual_layer.kernel[...]
        block.residual_layer.kernel[...] = kernel.at[0].set(np.resize(outputs, kernel.shape[1]))
    return module


def torch_checkpoint():
    """Two layers of width 32 and two heads, named and shaped as in Google's file for PyTorch."""
    shapes = {}
    for block, inputs, outputs in (
        ("tokenizer", 64, 32),
        ("output_projection_point", 32, 1280),
        ("output_projection_quantiles", 32, 10240),
    ):
        sizes = {"hidden": (32, inputs), "output": (outputs, 32), "residual": (outputs, inputs)}
        shapes |= {f"{block}.{part}_layer.weight": size for part, size in sizes.items()}
    shapes |= {f"tokenizer.{part}_layer.bias": (32,) for part in sizes}
    layer = {
        "attn.qkv_proj.weight": (96, 32),
        "attn.per_dim_scale.per_dim_scale": (16,),
        **{f"attn.{part}_ln.scale": (16,) for part in ("query", "key")},
        **{f"{part}.weight": (32, 32) for part in ("attn.out", "ff0", "ff1")},
        **{f"{part}_ln.scale": (32,) for part in ("pre_attn", "post_attn", "pre_ff", "post_ff")},
    }
    shapes |= {f"stacked_xf.{i}.{name}": size for i in range(2) for name, size in layer.items()}
    draw = np.random.RandomState(0).normal
    return {
        name: draw(name.endswith(".scale"), 0.1, size).astype(np.float32)
        for name, size in shapes.items()
    }


def made_once(base):
    folder = base / "tiny"
    tiny = Tiny(folder / "weights", folder / "head", folder / "garch.csv")
    with FileLock(base / "tiny.lock"):
        if not (tiny.head / "head.json").exists():
            save(tiny_module(), tiny.weights)
            write(garch_tape(24, TRAINING_BARS + 1500), tiny.tape)
            levels = [flag for level in HEAD_LEVELS for flag in ("--level", level)]
            flags = ["--weights", tiny.weights, "--out", tiny.head, "--to", LAST_TRAINED, *levels]
            in_process("finetune", tiny.tape, *flags, "--batch-size", 256)
    return tiny
