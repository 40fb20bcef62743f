"""Velocity volumes in HDF5, and so in NetCDF 4."""

from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.place import Projection
from gpuloc.traveltime.store import open_hdf5

MAX_MODEL_NODES = 1_000_000_000

ModelContents = tuple[
    tuple[FloatArray, FloatArray, FloatArray], dict[str, FloatArray], Projection | None
]
"""Rising axes east, north and down; m/s by phase; and the axes' projection, or None for degrees."""

_SIGNATURE = b"\x89HDF"


def recognises(path: Path) -> bool:
    if path.suffix.lower() in (".h5", ".hdf5", ".hdf", ".nc"):
        return True
    try:
        with path.open("rb") as file:
            return file.read(len(_SIGNATURE)) == _SIGNATURE
    except OSError:
        return False  # The table reader says why.


def read(path: Path) -> ModelContents:
    with open_hdf5(path) as file:
        try:
            return _contents(file, path)
        except InputError:
            raise
        except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
            raise InputError("this HDF5 file is cut short or damaged.", file=path) from error


def _contents(file: Any, path: Path) -> ModelContents:
    def dataset(name: str, units: dict[str, float]) -> FloatArray:
        for unit, factor in units.items():
            found = file.get(name + unit)
            if hasattr(found, "shape") and found.dtype.kind in "fiu":
                return _values(found, path) * factor
        raise InputError(
            f"this HDF5 file has no {' or '.join(name + unit for unit in units)}, "
            "so it is not a velocity model.",
            file=path,
            remedy="A model has vp_km_s and vs_km_s, along x_km, y_km and depth_km, "
            "or along longitude, latitude and depth_km.",
        )

    lengths, velocity_units = {"_km": 1e3, "_m": 1.0}, {"_km_s": 1e3, "_m_s": 1.0}
    velocities = {"P": dataset("vp", velocity_units)}
    if any(f"vs{unit}" in file for unit in velocity_units):
        velocities["S"] = dataset("vs", velocity_units)
    projection = None
    if "longitude" in file:
        axes = {name: dataset(name, {"": 1.0}) for name in ("longitude", "latitude")}
        axes["longitude"] = np.unwrap(axes["longitude"].ravel(), period=360)
    else:
        axes = {name: dataset(name, lengths) for name in ("x", "y")}
        projection = _projection(file, path)
    axes["depth"] = dataset("depth", lengths)

    shape = tuple(axis.size for axis in axes.values())
    for phase, values in velocities.items():
        if values.shape != shape:
            cause = f"v{phase.lower()} has shape {values.shape}, but the axes have {shape}."
            raise InputError(cause, file=path, remedy=f"Order it as ({', '.join(axes)}).")
    for dimension, (name, axis) in enumerate(axes.items()):
        if axis.flat[0] > axis.flat[-1]:
            axes[name] = axis = np.flip(axis)
            velocities = {phase: np.flip(values, dimension) for phase, values in velocities.items()}
        if axis.ndim != 1 or not np.isfinite(axis).all() or (np.diff(axis) <= 0).any():
            raise InputError(f"the {name} axis does not rise or fall steadily.", file=path)
    east, north, depth = axes.values()
    return (east, north, depth), velocities, projection


def _values(dataset: Any, path: Path) -> FloatArray:
    """Return a dataset's numbers, as (east, north, depth) if it names its axes as NetCDF does."""
    if not 0 < (size := dataset.size or 0) <= MAX_MODEL_NODES:
        cause = f"{dataset.name[1:]} has {size:,} values; from 1 to {MAX_MODEL_NODES:,} are read."
        raise InputError(cause, file=path)
    values = np.asarray(dataset[()], dtype=float)
    names = [axis[0].name.strip("/").partition("_")[0] for axis in dataset.dims if len(axis)]
    for wanted in ("longitude", "latitude", "depth"), ("x", "y", "depth"):
        if values.ndim == 3 and sorted(names) == sorted(wanted):
            return np.ascontiguousarray(values.transpose([names.index(name) for name in wanted]))
    return values


def _projection(file: Any, path: Path) -> Projection:
    given = file.attrs.get("projection", "")
    definition = given.decode() if isinstance(given, bytes) else str(given)
    try:
        projection = Projection(definition, float(file.attrs.get("rotation_deg", 0.0)))
        if projection.is_geographic:
            projection.to_geographic(0.0, 0.0)
    except (RuntimeError, ValueError, TypeError) as error:
        raise InputError(
            f"the projection {definition!r} cannot be used.",
            file=path,
            remedy="Give a PROJ string in metres, such as '+proj=utm +zone=11'.",
        ) from error
    return projection
