"""Butterworth filters as second-order sections.

SciPy has the same, but importing ``scipy.signal`` takes longer than scanning minutes of records.
"""

import numpy as np

from gpuloc.backends.cpu import filter_sections
from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import GpulocError


def band_pass_sections(order: int, low: float, high: float) -> FloatArray:
    """Return rows of b0, b1, b2, 1, a1, a2, for corners given as shares of the sampling rate.

    With ``s = (z - 1) / (z + 1)`` and corners at ``ω = tan(π f)``, each pole ``p`` of the low-pass
    prototype gives a factor ``B s / (s² - p B s + ω₁ ω₂)``, where ``B = ω₂ - ω₁``.
    """
    lower, upper = np.tan(np.pi * np.array([low, high]))
    width = upper - lower
    pairs: list[tuple[complex, ...]] = []
    for step in range(order - 1, -1, -2):
        half = -np.exp(0.5j * np.pi * step / order) * width / 2
        roots = half + np.array([1, -1]) * np.sqrt(half**2 - lower * upper)
        pairs += [(root, root.conjugate()) for root in roots] if step else [tuple(roots)]
    analogue = np.array(pairs)
    poles, gain = (1 + analogue) / (1 - analogue), width / (1 - analogue).prod(axis=1).real
    zero, one = np.zeros(order), np.ones(order)
    return np.c_[gain, zero, -gain, one, -poles.sum(axis=1).real, poles.prod(axis=1).real]


def high_pass_sections(order: int, corner: float) -> FloatArray:
    """Return the rows of a high-pass of even order: a factor ``s / (s - ω / p)`` for each pole."""
    analogue = -np.tan(np.pi * corner) * np.exp(0.5j * np.pi * np.arange(1, order, 2) / order)
    poles, gain = (1 + analogue) / (1 - analogue), np.abs(1 - analogue) ** -2.0
    return np.c_[gain, -2 * gain, gain, np.ones(len(gain)), -2 * poles.real, np.abs(poles) ** 2]


def resting_state(sections: FloatArray) -> FloatArray:
    """Return the state after a constant input of one, which the first section blocks."""
    state = np.zeros((len(sections), 2))
    state[0] = -sections[0, 0], sections[0, 2]
    return state


def filtered(
    sections: FloatArray, samples: FloatArray, state: FloatArray | None = None
) -> FloatArray:
    """Filter along the last axis, from rest or from a state (..., sections, 2) that is updated."""
    output = np.array(samples, float, order="C")
    state = np.zeros((*output.shape[:-1], len(sections), 2)) if state is None else state
    if not output.size:
        return output
    rows, states = output.reshape(-1, output.shape[-1]), state.reshape(-1, len(sections), 2)
    try:
        filter_sections(sections, rows, states)
    except GpulocError:  # The kernels are not compiled.
        from scipy.signal import sosfilt

        rows[:], final = sosfilt(sections, rows, zi=states.swapaxes(0, 1))
        states[:] = final.swapaxes(0, 1)
    return output
