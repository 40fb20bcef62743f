"""The [model] section."""

from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from gpuloc.config.section import FileSetting, Section
from gpuloc.traveltime.anisotropy import THOMSEN, THOMSEN_LIMITS

_Thomsen = Annotated[float, Field(ge=THOMSEN_LIMITS[0], le=THOMSEN_LIMITS[1])]


class ModelConfig(Section):
    """Where travel times come from: uniform velocities, a model file, or NonLinLoc time grids."""

    vp_m_s: PositiveFloat | None = None
    """The P velocity of a uniform medium."""
    vs_m_s: PositiveFloat | None = None
    """The S velocity of a uniform medium."""
    file: FileSetting | None = None
    """A table of velocities by depth, or a 3-D model: HDF5, or a NonLinLoc ``*.P.mod.hdr``."""
    interpolation: Literal["linear", "layers"] | None = None
    """How velocity changes between the rows of a table. With ``layers``, rows are layer tops."""
    nonlinloc: FileSetting | None = None
    """The root of existing time grids, ``ROOT.PHASE.STATION.time.hdr``. They also give the grid
    and the projection."""
    vp_vs: Annotated[float, Field(gt=1)] | None = None
    """The ratio that gives S velocities or times where the model has only P."""
    epsilon: _Thomsen | None = None
    """Thomsen's ε at all depths of a uniform or 1-D model, whose velocities are then vertical."""
    delta: _Thomsen | None = None
    """Thomsen's δ."""
    gamma: _Thomsen | None = None
    """Thomsen's γ. In anisotropic rock, S is SH."""
    solver: Literal["eikonal", "wavefield"] = "eikonal"
    """With ``wavefield``, times are picked from simulated waves, which feel their wavelength."""
    frequency_hz: PositiveFloat | None = None
    """The dominant frequency of the simulated waves. Left out, it follows from the grid."""
    cell_m: PositiveFloat | None = None
    """The simulation's cell. Left out, a tenth of the shortest dominant wavelength."""
    free_surface_m: float | None = None
    """The depth of a flat free surface in the simulation. Left out, the top absorbs."""
    moho_depth_m: float | None = None
    """Adds the reflections PmP and SmS from this depth of a uniform or 1-D model."""
    reference: FileSetting | None = None
    """Located events with their picks. The model's times are bent onto curves fitted to them."""
    corrections: FileSetting | None = None
    """The station corrections that ``gpuloc corrections`` wrote."""
    cubes: FileSetting | None = None
    """The HDF5 file that keeps the travel times. Left out, it is in the cache folder."""

    @property
    def thomsen(self) -> dict[str, float]:
        """Those of Thomsen's parameters that are given."""
        return {key: value for key in THOMSEN if (value := getattr(self, key)) is not None}

    @model_validator(mode="after")
    def _is_one_model(self) -> Self:
        sources = {"vp_km_s": self.vp_m_s, "file": self.file, "nonlinloc": self.nonlinloc}
        given = [key for key, value in sources.items() if value is not None]
        if len(given) != 1:
            found = f", not {' and '.join(given)}" if given else ""
            raise ValueError(f"give one of vp_km_s, file and nonlinloc{found}")
        if self.interpolation and not self.file:
            raise ValueError("interpolation needs a file")
        if self.nonlinloc and self.moho_depth_m is not None:
            raise ValueError("moho_depth_km needs a uniform or 1-D model")
        if self.nonlinloc and any(self.thomsen.values()):
            raise ValueError("anisotropy needs a uniform or 1-D model, not time grids")
        if self.vp_m_s is None:
            if self.vs_m_s is not None:
                raise ValueError("vs_km_s needs vp_km_s; with a file, give vp_vs")
        elif (self.vs_m_s is None) == (self.vp_vs is None):
            raise ValueError("with vp_km_s, give either vs_km_s or vp_vs")
        elif self.vs_m_s is not None and self.vs_m_s >= self.vp_m_s:
            raise ValueError(
                f"the S velocity, {self.vs_m_s:g} m/s, is not below that of P, {self.vp_m_s:g} m/s"
            )
        return self

    @model_validator(mode="after")
    def _suits_its_solver(self) -> Self:
        if self.solver == "wavefield":
            if self.nonlinloc or self.moho_depth_m is not None:
                raise ValueError('solver = "wavefield" takes neither nonlinloc nor moho_depth_km')
            return self
        for key in ("frequency_hz", "cell_m", "free_surface_m"):
            if getattr(self, key) is not None:
                raise ValueError(f'{key} needs solver = "wavefield"')
        return self
