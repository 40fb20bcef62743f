"""The files that `calibrate` writes, and the configuration that uses them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.config.root import Config
from gpuloc.config.write import config_text
from gpuloc.core.corrections import Corrections
from gpuloc.core.errors import InputError
from gpuloc.formats.atomic import write_text
from gpuloc.formats.models.corrections import write_corrections
from gpuloc.formats.stations.orientations import ChannelOrientation, write_orientations
from gpuloc.formats.tabular.cells import protect
from gpuloc.formats.tabular.table import write_table
from gpuloc.picks.calibration import Calibration
from gpuloc.picks.layers import Layers
from gpuloc.pipeline.calibration_summary import model_table
from gpuloc.project.inputs import Project
from gpuloc.runtime.fingerprint import UNFINISHED_NAME
from gpuloc.runtime.manifest import RECORD_NAME, read_document
from gpuloc.traveltime.anisotropy import THOMSEN

_CONFIG, _MODEL, _TERMS = "gpuloc.toml", "model.csv", "corrections.json"
_ORIENTATIONS, _SHOTS = "orientations.csv", "shot_errors.csv"
_REPLACED = {"vp_m_s", "vs_m_s", "vp_vs", "reference", "cubes", *THOMSEN}
"""The keys of [model] that belong to the old velocities."""


@dataclass(frozen=True, eq=False)
class CalibratedFiles:
    """A project's own configuration, and what was fitted for it."""

    config: Config
    rows: Layers
    fit: Calibration
    terms: Corrections
    channels: Sequence[ChannelOrientation] = ()
    shots: Sequence[Mapping[str, Any]] = ()
    """The rows of shot_errors.csv."""

    @property
    def of_shots(self) -> dict[str, Any]:
        """What the shots add to a result's choices."""
        orientations = [channel._asdict() for channel in self.channels]
        return {"shots": self.shots} | ({"orientations": orientations} if orientations else {})

    def write(self, folder: Path) -> Config:
        """Write all but the configuration, and return that."""
        by_row = {name: own.tolist() for name, own in self._thomsen.items() if np.ptp(own)}
        table = model_table(self.rows, self.fit) | by_row
        _write_rows(folder / _MODEL, list(table), list(zip(*table.values(), strict=True)))
        write_corrections(self.terms, folder / _TERMS)
        if self.channels:
            write_orientations(self.channels, folder / _ORIENTATIONS)
        if self.shots:
            rows = [list(shot.values()) for shot in self.shots]
            _write_rows(folder / _SHOTS, list(self.shots[0]), rows)
        return self._config(folder)

    def write_config(self, folder: Path, final: Path) -> None:
        """Write gpuloc.toml into a folder whose files will be moved to another."""
        text = config_text(self._config(final), final)
        write_text(folder / _CONFIG, f"# Written by gpuloc calibrate.\n{text}")

    @property
    def _thomsen(self) -> dict[str, Any]:
        """Each parameter that is not zero, by row. One that is the same in all goes in [model]."""
        values = np.round(self.rows.rock[2:], 4)
        return {name: own for name, own in zip(THOMSEN, values, strict=True) if own.any()}

    def _config(self, folder: Path) -> Config:
        model = self.config.model.model_dump(exclude_unset=True, exclude=_REPLACED) | {
            "file": folder / _MODEL,
            "interpolation": "linear" if self.rows.is_linear else "layers",
            "corrections": folder / _TERMS,
            **{name: float(own[0]) for name, own in self._thomsen.items() if not np.ptp(own)},
        }
        oriented = {"orientations": folder / _ORIENTATIONS} if self.channels else {}
        return self.config.model_copy(
            update={"model": self.config.model.model_validate(model), **oriented}
        )


def with_fibre_spacing(project: Project) -> Config:
    """Return a configuration whose cables keep their stations, and so their terms, in a new model.

    A derived spacing follows the S velocity. Cables that differ in theirs cannot be held to one.
    """
    config, spacings_m = project.config, {fibre.spacing_m for fibre in project.waveforms.fibres}
    if len(spacings_m) > 1:
        raise InputError(
            "the cables have stations of different lengths, which a new model would change.",
            remedy=f"Set [fibre] spacing_m, such as to {min(spacings_m):.3g}, and scan again.",
        )
    if not spacings_m:
        return config
    fibre = config.fibre.model_copy(update={"spacing_m": spacings_m.pop()})
    return config.model_copy(update={"fibre": fibre})


def refuse_users_files(folder: Path) -> None:
    """Keep a project's own files, even from ``overwrite``: ours have the same names."""
    earlier = read_document(folder).get("files", ()) if (folder / RECORD_NAME).is_file() else ()
    for name in (_CONFIG, _MODEL, _TERMS, _ORIENTATIONS):
        is_ours = name in earlier or any((folder / UNFINISHED_NAME).glob(f"*/{name}"))
        if (folder / name).exists() and not is_ours:
            cause = "calibrate did not write this, and would replace it."
            raise InputError(cause, file=folder / name, remedy="Choose another --out.")


def _write_rows(path: Path, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    def cell(value: Any) -> str:
        return protect(value) if isinstance(value, str) else "" if value is None else str(value)

    write_table(path, header, ([cell(value) for value in row] for row in rows))
