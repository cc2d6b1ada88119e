"""TimesFM's real architecture with random numbers, for timing and for tests. It knows nothing."""

from pathlib import Path
from typing import Any

from streams.inference.timesfm.weights import architecture


def random_module(layers: int, width: int, heads: int) -> Any:
    """The package starts each norm's scale at zero, which would switch the transformer off."""
    from flax import nnx

    module = architecture(layers, width, heads).model
    for path, variable in nnx.to_flat_state(nnx.state(module)):
        if path[-1] == "scale":
            variable[...] = variable[...] + 1.0
    return module


def save(module: Any, folder: Path) -> Path:
    import orbax.checkpoint as ocp
    from flax import nnx

    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder.resolve(), nnx.state(module))
    return folder
