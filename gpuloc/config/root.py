"""The whole of gpuloc.toml."""

from gpuloc.config.fibre import FibreConfig
from gpuloc.config.grid import GridConfig
from gpuloc.config.imaging import ImagingConfig
from gpuloc.config.live import LiveConfig
from gpuloc.config.magnitude import MagnitudeConfig
from gpuloc.config.match import MatchConfig
from gpuloc.config.mechanism import MechanismConfig
from gpuloc.config.model import ModelConfig
from gpuloc.config.picks import PicksConfig
from gpuloc.config.relocate import RelocateConfig
from gpuloc.config.reverse import ReverseConfig
from gpuloc.config.section import FileSetting, Section
from gpuloc.config.signal import SignalConfig


class Config(Section):
    """A project: its stations, waveforms and model, and any choices that replace derived ones."""

    stations: FileSetting | tuple[FileSetting, ...] | None = None
    """The station list, a folder or pattern of StationXML or dataless files, or the path of a
    fibre-optic cable. Left out, positions come from the headers of the waveforms. A list holds
    several cables, or cables and one station list."""
    waveforms: FileSetting | tuple[FileSetting, ...] | None = None
    """A file, a glob, a folder tree or an SDS archive. A list has one for each of ``stations``."""
    surveys: FileSetting | None = None
    """The deviation surveys of the wells in which stations or cables are at measured depths."""
    orientations: FileSetting | None = None
    """The directions of channels that ``calibrate --shots`` found. They replace those listed."""
    model: ModelConfig
    grid: GridConfig = GridConfig()
    signal: SignalConfig = SignalConfig()
    fibre: FibreConfig = FibreConfig()
    imaging: ImagingConfig = ImagingConfig()
    magnitude: MagnitudeConfig = MagnitudeConfig()
    mechanism: MechanismConfig = MechanismConfig()
    picks: PicksConfig = PicksConfig()
    relocate: RelocateConfig = RelocateConfig()
    match: MatchConfig = MatchConfig()
    reverse: ReverseConfig = ReverseConfig()
    live: LiveConfig = LiveConfig()
