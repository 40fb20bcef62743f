"""The project of a real-time stream, whose channels are learnt as they arrive."""

from collections.abc import Mapping
from dataclasses import replace

from gpuloc.core.errors import InputError
from gpuloc.core.records import ChannelId, Coverage
from gpuloc.project.inputs import Project
from gpuloc.project.waveforms import Waveforms
from gpuloc.realtime.buffer import FOR_EVER


def for_stream(project: Project) -> Project:
    """Return a project that opens no stored waveforms, unless its stations are in their headers."""
    if fibre := project.waveforms.fibre:
        raise InputError(
            "this is a cable, whose channels must come from its interrogator's files.",
            file=fibre.table,
            remedy="live can only replay them.",
        )
    return project if project.network.source is None else _reopened(project, Waveforms())


def with_channels(project: Project, rates_hz: Mapping[ChannelId, float], since_ns: int) -> Project:
    """Return the project of a stream with some channels. The first choose the station epochs."""
    channels = {c: Coverage(rates_hz[c], ((since_ns, FOR_EVER),)) for c in sorted(rates_hz)}
    if project.waveforms.source is None and project.waveforms.streamed is None:
        return _reopened(project, Waveforms(streamed=channels))
    return replace(project, waveforms=Waveforms(streamed=channels))


def _reopened(project: Project, waveforms: Waveforms) -> Project:
    stations, threads = project.network.source, project.threads
    return Project.open(project.config, waveforms=waveforms, stations=stations, threads=threads)
