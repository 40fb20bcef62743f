"""Station corrections: what a model's travel times lack, as learnt from residuals."""

from dataclasses import dataclass, field

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.place import Place


@dataclass(frozen=True, kw_only=True, eq=False)
class Corrections:
    """Seconds to add to the times of some phases. They hold on any grid and in any projection."""

    station_phases: tuple[tuple[str, str], ...]
    """Station name and phase."""
    static_s: FloatArray
    radius_m: float | None = None
    """The length over which source-specific terms are averaged; None if there are none."""
    sources: tuple[Place, ...] = field(default=(), repr=False)
    remainders_s: FloatArray = field(default_factory=lambda: np.empty((0, 0)), repr=False)
    """What static terms leave of each source's residuals: (sources, phases), NaN if unpicked."""

    @property
    def rays(self) -> tuple[tuple[str, str], ...]:
        """The released name of ``station_phases``."""
        return self.station_phases
