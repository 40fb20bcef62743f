"""`function = "envelope"` with `sum` or `groups`: the images of the two Kirchhoff papers."""

from dataclasses import replace

import numpy as np

from gpuloc.backends import open_backend
from gpuloc.core.records import ChannelId
from gpuloc.imaging.conditions import OF_ENVELOPES
from gpuloc.pipeline.blocks import spans_within
from gpuloc.pipeline.engine import Settings
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.project.inputs import Project
from gpuloc.runtime.log import stage
from gpuloc.signal.envelopes import EnvelopeMaker

_NOISE_WINDOWS = 8
"""Spread over the record. The quietest gives a channel's noise."""
_WINDOW_SHORTS = 200


def with_envelopes(project: Project, plan: ImagingPlan, settings: Settings) -> ImagingPlan:
    """Return a plan that stacks the envelopes themselves, if its configuration asks for that.

    On a GPU they are scattered into the ring of frames, unless `form` says otherwise.
    """
    config, usual = plan.config.imaging, plan.cf_maker
    if plan.cf.function != "envelope" or config.condition not in OF_ENVELOPES:
        return plan
    maker = EnvelopeMaker(usual.cf, usual.station_phases, usual.feeds, weights=usual.weights)
    with stage("features"):
        maker = replace(maker, noise=_noise_levels(project, maker))
    is_gpu = open_backend(settings.backend, settings.threads).name == "cuda"
    form = "scatter" if is_gpu and "form" not in config.model_fields_set else config.form
    imaging = config.model_copy(update={"condition": OF_ENVELOPES[config.condition], "form": form})
    return replace(
        plan,
        config=plan.config.model_copy(update={"imaging": imaging}),
        cf_maker=maker,
        choices=plan.choices | {"imaging": plan.choices["imaging"] | {"form": form}},
    )


def _noise_levels(project: Project, maker: EnvelopeMaker) -> dict[ChannelId, float]:
    """Return each channel's power in noise. One that the windows miss gets a window of its own."""
    clock, length = maker.cf.clock, _WINDOW_SHORTS * maker.cf.short("P")

    def levels_from(start_ns: int) -> np.ndarray:
        start = clock.sample(start_ns)
        segments = project.archive.read(start_ns, clock.time_ns(start + length), maker.channels)
        return maker.noise_in(segments, start, start + length)

    spans_ns = spans_within(project, None, None)
    starts_ns = [start for span in spans_ns for start in range(*span, clock.time_ns(length))]
    chosen_ns = starts_ns[:: -(-len(starts_ns) // _NOISE_WINDOWS)]
    levels = np.fmin.reduce([levels_from(start_ns) for start_ns in chosen_ns])
    for number, channel in enumerate(maker.channels):
        if np.isnan(levels[number]):
            longest_ns = max(project.coverage[channel].spans_ns, key=lambda s: s[1] - s[0])
            if longest_ns[0] not in chosen_ns:
                chosen_ns.append(longest_ns[0])
                levels = np.where(np.isnan(levels), levels_from(longest_ns[0]), levels)
    return {c: float(level) for c, level in zip(maker.channels, levels, strict=True) if level > 0}
