"""What TensorBoard shows of a run."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from matplotlib.image import imread
from pytorch_lightning.loggers import TensorBoardLogger
from torch.utils.tensorboard.summary import hparams

GLANCE = ("test/rmse", "test/wis", "test/skill", "test/auc_pr", "val/rmse")
"""Written again under a tag that sorts first: the HParams table opens on the first five."""
FIRST = {"test/rmse": "(test RMSE)", "test/wis": "(test WIS)"}
"""Written as settings too, under names that sort first: that table puts five settings before any score."""


class Board(TensorBoardLogger):
    """Writes events straight into the run folder, and no other file."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, name="", version="", default_hp_metric=False)

    def log_hyperparams(self, *args: Any, **kwargs: Any) -> None:
        """`report` writes them, with the data's."""

    def save(self) -> None:
        """The run's config.yaml stands in for Lightning's hparams.yaml."""

    def finalize(self, status: str) -> None:
        """Leave the file open for `report`, so that a run has one."""
        if self._experiment is not None:
            self.experiment.flush()

    def report(self, settings: Mapping[str, Any], metrics: Mapping[str, float | None], plots: Iterable[Path]) -> None:
        """Write the final scores, the saved plots and the run's row of the HParams table.

        That table takes its columns from the first experiment record that it finds. With only each run's
        start and end records, it shows the settings of all models.
        """
        writer = self.experiment
        flat = {key: value if isinstance(value, bool | int | float) else str(value) for key, value in settings.items()}
        flat |= {name: score for key, name in FIRST.items() if (score := metrics.get(key)) is not None}
        for record in hparams(flat, {})[1:]:
            writer._get_file_writer().add_summary(record)
        for name, value in metrics.items():
            if value is not None and (name.endswith("/rmse") or not name.startswith("baseline/")):
                writer.add_scalar(name, value)
            if value is not None and name in GLANCE:
                writer.add_scalar(f"at_a_glance/{name.replace('/', '_')}", value)
        for path in plots:
            writer.add_image(path.stem, imread(path)[..., :3], dataformats="HWC")
        writer.close()
