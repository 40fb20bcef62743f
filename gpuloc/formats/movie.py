"""Frames of an image in time, as HDF5."""

import os
from collections.abc import Iterable, Sequence

import numpy as np

from gpuloc.core.arrays import Float32Array
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.formats.atomic import atomic_path
from gpuloc.traveltime.store import PatientFile

FORMAT, VERSION = "gpuloc movie", 1


def write_movie(
    path: str | os.PathLike[str],
    grid: Grid,
    projection: Projection,
    times_ns: Sequence[int],
    frames: Iterable[Float32Array],
    quantity: str,
) -> None:
    """Write a frame for each time, as they come: ``frames`` has axes time, x, y and depth."""
    import h5py

    with atomic_path(path) as temporary, PatientFile(temporary, "w+") as raw:
        with h5py.File(raw, "w") as file:
            file.attrs.update(format=FORMAT, version=VERSION, quantity=quantity)
            file.attrs.update(
                projection=projection.definition, rotation_deg=projection.rotation_deg
            )
            shape, chunk = (len(times_ns), *grid.shape), (1, *grid.shape)
            stored = file.create_dataset(
                "frames", shape, np.float32, chunks=chunk, compression=1, shuffle=True
            )
            axes = np.array(times_ns, np.int64), *grid.axes
            for axis, name in enumerate(("time_ns", "x_m", "y_m", "depth_m")):
                file.create_dataset(name, data=axes[axis]).make_scale(name)
                stored.dims[axis].attach_scale(file[name])
            if projection.is_geographic:
                angles = projection.to_geographic(*np.meshgrid(*grid.axes[:2], indexing="ij"))
                file["latitude"], file["longitude"] = angles
            for index, frame in enumerate(frames):
                stored[index] = frame.reshape(grid.shape)
                if raw.failure:
                    break
        if raw.failure:
            raise raw.failure
