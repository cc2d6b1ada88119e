"""Read Google's PyTorch checkpoint into the JAX model, without PyTorch."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

FILE = "model.safetensors"
_STACK, _FUSED = "stacked_xf", ("query", "key", "value")


def size_of(file: Path) -> tuple[int, int, int]:
    """Return the number of layers, the width and the number of attention heads."""
    with _opened(file) as stored:
        names = stored.keys()
        layers = sum(name.endswith(".pre_attn_ln.scale") for name in names)
        (width,), (head_width,) = (
            stored.get_slice(f"{_STACK}.0.{name}.scale").get_shape()
            for name in ("pre_attn_ln", "attn.key_ln")
        )
    return layers, width, width // head_width


def fill(module: Any, file: Path) -> None:
    """Set every parameter of `module` from the file, or raise."""
    import jax.numpy as jnp
    from flax import nnx

    with _opened(file) as stored:
        for path, variable in nnx.to_flat_state(nnx.state(module)):
            if path[0] == _STACK:
                layers = ((_STACK, str(i), *path[1:]) for i in range(module.x))
                numbers = np.stack([_read(stored, layer) for layer in layers])
            else:
                numbers = _read(stored, path)
            variable[...] = jnp.asarray(numbers.reshape(variable.shape), jnp.float32)


def _read(stored: Any, path: tuple[Any, ...]) -> NDArray[Any]:
    """Read one tensor. PyTorch transposes matrices, and fuses the query, key and value."""
    *owner, name = path
    if name != "kernel":
        return np.asarray(stored.get_tensor(".".join(path)))
    if owner[-1] in _FUSED:
        fused = stored.get_tensor(".".join((*owner[:-1], "qkv_proj", "weight")))
        return np.split(fused, len(_FUSED))[_FUSED.index(owner[-1])].T
    return np.asarray(stored.get_tensor(".".join((*owner, "weight")))).T


def _opened(file: Path) -> Any:
    from safetensors import safe_open

    return safe_open(file, "numpy")
