"""The settings of the figures that Matplotlib draws."""

from typing import Any

from matplotlib.colors import LinearSegmentedColormap

from gpuloc.plotting.colours import GREY, IMAGE_RAMP, INK

IMAGE = LinearSegmentedColormap.from_list("image", IMAGE_RAMP)
STYLE: Any = {
    "font.size": 9,
    "text.parse_math": False,  # names come from users' files
    "text.color": INK,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-7, 8),
    "xtick.color": GREY,
    "ytick.color": GREY,
}
