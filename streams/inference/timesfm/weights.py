"""Load TimesFM's weights from a folder or the hub, in Google's PyTorch or JAX format."""

import dataclasses
import hashlib
import logging
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streams.errors import TailgaugeError
from streams.inference.timesfm import torch_layout

FULL_SIZE = (20, 1280, 16)
"""Google's model has these layers, width and attention heads."""
_HUB_ID = re.compile(r"(\w[\w.-]*)/[\w.-]+(@[\w./-]+)?")


class Backbone(NamedTuple):
    module: Any
    sha256: str
    """This hashes the parameters, so it is the same wherever they are stored."""
    size: str
    device: str


def locate(weights: str) -> str:
    """Return a folder as an absolute path, or a hub id unchanged."""
    folder, hub_id = Path(weights).expanduser(), _HUB_ID.fullmatch(weights)
    if folder.is_dir():
        return str(folder.resolve())
    # A typo in a folder's name must not fetch a stranger's weights.
    if hub_id and not Path(hub_id[1]).is_dir():
        return weights
    raise TailgaugeError(
        f"There is no folder {weights}. Give TimesFM's weights as a folder, or as a hub id such as "
        "OWNER/NAME or OWNER/NAME@REVISION."
    )


def load(located: str, folder: str | None = None) -> Backbone:
    """Load every parameter from the checkpoint, or raise. `folder` is the result of `fetch`."""
    folder = folder or fetch(located)
    logging.getLogger("absl").setLevel(logging.CRITICAL)  # Its errors are raised as well.
    import jax
    from flax import nnx

    try:
        model = _read(folder)
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise TailgaugeError(
            f"The weights {located} cannot be loaded ({type(error).__name__}: {cause}). They must "
            "be a whole checkpoint of TimesFM 2.5, for PyTorch or for JAX."
        ) from None
    module, digest, count = model.model, hashlib.sha256(), 0
    for leaf in map(np.asarray, jax.tree.leaves(nnx.state(module))):
        digest.update(np.ascontiguousarray(leaf, "<f4").data)
        count += leaf.size
    if not np.asarray(module.stacked_xf.post_attn_ln.scale[...]).any():
        raise TailgaugeError(
            f"The weights {located} were never trained, so their forecasts would be noise. Use "
            "Google's."
        )
    size = f"{count / 1e6:.3g} million parameters"
    if (module.x, module.md, module.h) != FULL_SIZE:
        size += ", which is not Google's size"
    device = jax.devices()[0]
    where = "CPU" if device.platform == "cpu" else f"{device.platform.upper()} {device.device_kind}"
    return Backbone(module, digest.hexdigest(), size, where)


def _read(folder: str) -> Any:
    if (file := Path(folder, torch_layout.FILE)).exists():
        model = architecture(*torch_layout.size_of(file))
        torch_layout.fill(model.model, file)
        return model
    import orbax.checkpoint as ocp

    model = architecture(*_size_of(ocp.StandardCheckpointer().metadata(folder).item_metadata))
    model.load_checkpoint(folder)
    return model


def architecture(layers: int, width: int, heads: int) -> Any:
    """Build the package's model at this size, with random weights for a checkpoint to replace."""
    from timesfm.timesfm_2p5 import timesfm_2p5_flax as package

    # Importing the package builds a spare model, of a gigabyte.
    package.TimesFM_2p5_200M_flax.model = None
    full, replace = package.TimesFM_2p5_200M_flax_module.config, dataclasses.replace
    stack = full.stacked_transformers
    layer = replace(stack.transformer, model_dims=width, hidden_dims=width, num_heads=heads)
    config = replace(
        full,
        tokenizer=replace(full.tokenizer, hidden_dims=width, output_dims=width),
        stacked_transformers=replace(stack, num_layers=layers, transformer=layer),
        **{
            name: replace(getattr(full, name), input_dims=width, hidden_dims=width)
            for name in ("output_projection_point", "output_projection_quantiles")
        },
    )
    model = object.__new__(package.TimesFM_2p5_200M_flax)
    model.model = type("Sized", (package.TimesFM_2p5_200M_flax_module,), {"config": config})()
    return model


def _size_of(stored: Any) -> tuple[int, int, int]:
    """Read the size from the checkpoint.

    If it has none, assume Google's, which the loader checks.
    """
    try:
        layers, width, heads, _ = stored["stacked_xf"]["attn"]["query"]["kernel"]["value"].shape
    except (KeyError, TypeError, AttributeError):
        return FULL_SIZE
    return layers, width, heads


def fetch(located: str) -> str:
    """Return the folder of the weights, downloading them unless the hub has cached them."""
    return located if Path(located).is_absolute() else _download(located)


def _download(hub_id: str) -> str:
    from huggingface_hub import snapshot_download

    name, _, revision = hub_id.partition("@")
    try:
        return str(Path(snapshot_download(name, revision=revision or None)).resolve())
    except Exception as error:
        raise TailgaugeError(
            f"The weights {hub_id} are not in the Hugging Face cache and could not be fetched "
            f"({type(error).__name__}). Check the name, the network and HF_HUB_OFFLINE, or copy "
            "them to a folder and give that as the weights."
        ) from None
