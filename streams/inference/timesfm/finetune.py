"""Fine-tune a head in a folder. After any interruption, the same command resumes the work."""

import hashlib
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from forecasters.protocol import tails_of
from forecasters.timesfm.forecaster import CONTEXT
from streams.core.config import Config
from streams.core.times import format_duration, format_time
from streams.errors import TailgaugeError
from streams.inference.timesfm import head_files, weights
from streams.inference.timesfm.examples import TrainingSplit, embed
from streams.inference.timesfm.head_files import CARD, HEAD_FORMAT, Card

if TYPE_CHECKING:
    from forecasters.timesfm.training import Trainer, TrainingState

PROGRESS, EMBEDDINGS = "progress.npz", "embeddings"


class FineTuning:
    def __init__(self, folder: Path, split: TrainingSplit, config: Config, located: str) -> None:
        self._folder, self._split, self._config, self._located = folder, split, config, located
        self.backbone = weights.load(located)
        digest = hashlib.sha256(f"{self.backbone.sha256} {config.levels} {config.bar}".encode())
        for windows in split.series:
            for array in windows:
                digest.update(np.asarray(array).tobytes())
        self._run = digest.hexdigest()[:32]

    def finished(self) -> Card | None:
        """Return this run's head if the folder has it.

        Raise rather than overwrite another run's.
        """
        if not (self._folder / CARD).exists():
            return None
        card = head_files.read_head(self._folder).card
        if card.run != self._run:
            raise TailgaugeError(
                f"{self._folder} holds a head from other data or options. Choose another --out, or "
                f"delete its {CARD} to replace it and keep the cached embeddings."
            )
        return card

    def prepare(self, batch: int, on_windows: Callable[[int], None]) -> "Trainer":
        from forecasters.timesfm.network import Network
        from forecasters.timesfm.training import Examples, Trainer

        network, cache = Network(self.backbone.module, CONTEXT, batch), self._folder / EMBEDDINGS
        cache.mkdir(exist_ok=True)
        series, sha256 = self._split.series, self.backbone.sha256
        embeddings = np.concatenate(
            [piece for one in series for piece in embed(one, network, sha256, cache, on_windows)]
        )
        if not np.isfinite(embeddings).all():
            raise TailgaugeError(f"The weights {self._located} give no finite figure. Check them.")
        outcomes = np.concatenate([one.outcomes for one in series])
        later = np.concatenate([one.validates for one in series])
        train, validation = (Examples(embeddings[rows], outcomes[rows]) for rows in (~later, later))
        return Trainer(train, validation, tails_of(self._config.levels))

    def resume(self, trainer: "Trainer") -> "TrainingState":
        """Return the state after this run's last saved epoch, or else the initial state."""
        import jax

        progress = trainer.start()
        unreadable = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)
        with suppress(*unreadable), np.load(self._folder / PROGRESS) as stored:
            leaves, tree = jax.tree.flatten(progress)
            saved = [stored[f"{self._run}-{i}"] for i in range(len(leaves))]
            progress = jax.tree.unflatten(tree, saved)
        return progress

    def train(
        self,
        trainer: "Trainer",
        progress: "TrainingState",
        epochs: int,
        on_epoch: Callable[[], None],
    ) -> Card:
        import jax

        while progress.epochs < epochs and not progress.stalled:
            progress = trainer.epoch(progress)
            leaves = {f"{self._run}-{i}": leaf for i, leaf in enumerate(jax.tree.leaves(progress))}
            head_files.replace_file(self._folder / PROGRESS, head_files.to_npz(leaves))
            on_epoch()
        card = Card(
            format=HEAD_FORMAT,
            weights=self._located,
            weights_sha256=self.backbone.sha256,
            bar=format_duration(self._config.bar),
            returns=self._config.returns,
            window=CONTEXT,
            stride=self._split.series[0].outcomes.shape[1],
            levels=list(self._config.levels),
            validated_from=format_time(self._split.validated_from),
            trained_through=format_time(self._split.trained_through),
            run=self._run,
            best_epoch=int(progress.best_epoch),
            validation_losses=progress.losses.tolist(),
        )
        head_files.write_head(self._folder, card, progress.best)
        return card
