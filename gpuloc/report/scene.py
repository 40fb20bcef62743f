"""What events are drawn among: the stations, the grid and the frame they are in."""

from dataclasses import asdict, dataclass

from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.core.station import Station
from gpuloc.report import stored


@dataclass(frozen=True)
class Scene:
    stations: tuple[Station, ...]
    projection: Projection
    grid: Grid | None = None

    def encode(self) -> bytes:
        """Return the stored form. Of a station it keeps the name and position."""
        stations = [
            {"network": s.network, "code": s.code, "xyz_m": s.place.xyz.tolist()}
            for s in self.stations
        ]
        grid = self.grid and asdict(self.grid)
        content = {"stations": stations, "projection": asdict(self.projection), "grid": grid}
        return stored.encode("scene", content)

    @classmethod
    def decode(cls, data: bytes) -> "Scene":
        """Return the scene that `encode` stored."""
        scene = stored.decode("scene", data)
        projection = Projection(**scene["projection"])
        stations = tuple(
            Station(network=s["network"], code=s["code"], place=projection.place(s["xyz_m"]))
            for s in scene["stations"]
        )
        grid = scene["grid"] and Grid(**{key: tuple(v) for key, v in scene["grid"].items()})
        return cls(stations, projection, grid)
