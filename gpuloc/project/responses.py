"""The instrument responses of a project's channels."""

from gpuloc.core.errors import InputError
from gpuloc.core.response import Responses
from gpuloc.formats.stations.responses import read_responses
from gpuloc.formats.stations.stationxml import open_inventory
from gpuloc.project.inputs import Project


def load_responses(project: Project) -> Responses:
    """Return those that [magnitude] names, or else any that came with the stations."""
    named = project.config.magnitude.responses
    inventory = open_inventory(named) if named else project.network.inventory
    if inventory is None:
        return {}
    responses = read_responses(inventory, {c: project.coverage[c] for c in project.channels})
    if named and not responses:
        raise InputError(
            f"this has no response for any channel in use, such as {project.channels[0]}, at the "
            "time of the waveforms.",
            file=named,
            remedy="Fetch StationXML with level=response, or remove [magnitude] responses.",
        )
    return responses
