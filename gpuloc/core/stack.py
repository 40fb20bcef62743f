"""The stacking problem and what a back end makes of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

from gpuloc.core.arrays import Float32Array, Int32Array, IntArray
from gpuloc.core.beams import Beams
from gpuloc.core.correlator import Correlator
from gpuloc.core.device import Device
from gpuloc.core.model import Model
from gpuloc.core.powers import MeanPowers, PowerRuns

Condition = Literal["sum", "product", "semblance"]


@dataclass(frozen=True, eq=False)
class Migration:
    """How characteristic functions (``features``) move back onto nodes, and combine there.

    With ``term[c] = weights[n, c] * features[c, t + delays[n, c]]``, the image at node ``n``
    and sample ``t`` is, by condition:

    - ``sum``: the sum of the terms;
    - ``product``: the product, over groups, of the group's sum, or of zero if that is negative;
    - ``semblance``: ``s * s / (q + 1)``, where ``s`` is the sum of the terms, or zero if that
      is negative, and ``q`` the sum of their squares.

    Each operation is rounded to float32, in channel order and never fused, so that all back
    ends give the same bits. Features are finite.
    """

    delays: IntArray
    """Samples, none negative: shape (nodes, channels), int32 or uint16."""
    shape: tuple[int, int, int] | None = None
    """The grid that the nodes fill in C order, if they do. It only helps speed."""
    weights: Float32Array | None = None
    """None negative, same shape as the delays. Absent means one."""
    condition: Condition = "sum"
    groups: tuple[int, ...] = ()
    """For ``product``, the sizes of consecutive runs of channels."""


class Stack(Protocol):
    """A migration made ready for many calls, in the gather form."""

    def maximum(
        self,
        features: Float32Array,
        n_samples: int,
        *,
        floor: Float32Array | None = None,
        prune: bool = False,
    ) -> tuple[Float32Array, Int32Array]:
        """Return the image's largest value at each sample, and the lowest node that has it.

        A sample where no node exceeds ``floor`` (one number a sample) gives -inf and -1, and
        a long run of +inf floors costs nothing. Pruning changes the time taken, not the result.
        """

    def image(self, features: Float32Array, start: int, stop: int) -> Float32Array:
        """Return each node's largest value over a short half-open run of samples."""


class FrameStack(Protocol):
    """A migration in the scatter form: a ring of frames that samples are added to."""

    @property
    def depth(self) -> int:
        """The number of frames in the ring: the largest delay plus one."""

    def push(self, samples: Float32Array) -> tuple[Float32Array, Int32Array]:
        """Add the next samples (channels, k); return the maximum and node of k finished frames.

        Sample ``i`` finishes frame ``i - depth + 1``, and samples before the first count as
        zero. Terms are added as they arrive, so the values equal the gather form's exactly
        where the sums are exact in float32, and to rounding otherwise.
        """

    def unfinished(self) -> tuple[Float32Array, Int32Array]:
        """Return the maximum and node so far of the ``depth - 1`` open frames, oldest first."""


Norm = Literal["l1", "l2"]


class Misfit(Protocol):
    """Travel times (nodes, station-phases) made ready for fitting arrival times.

    At a node each pick implies an origin time, ``arrival - time``. With ``l1`` the misfit is
    their weighted mean absolute deviation from the weighted median; with ``l2`` their weighted
    standard deviation. Arrivals are seconds after any instant near the event, and a weight of
    zero marks a station-phase with no pick.
    """

    def minimum(
        self, arrivals: Float32Array, weights: Float32Array, norm: Norm, *, prune: bool = True
    ) -> tuple[Float32Array, Int32Array]:
        """Return, for a batch (events, station-phases), each least misfit and its lowest node."""

    def volume(self, arrivals: Float32Array, weights: Float32Array, norm: Norm) -> Float32Array:
        """Return one event's misfit at every node."""


class Backend(Protocol):
    """Where the arithmetic runs."""

    @property
    def name(self) -> str:
        """``cuda``, ``cpu`` or ``numpy``."""

    @property
    def description(self) -> str:
        """The device, or the instruction set and threads."""

    @property
    def memory_bytes(self) -> int | None:
        """What the device has room for; None where the back end uses the host's memory."""

    @property
    def device(self) -> Device | None:
        """Runs the kernels that the CPU and CUDA share. NumPy has none."""

    @property
    def model(self) -> Model:
        """The steps of the statistical model: peaks, rows, the fit and subtraction."""

    def mean_powers(
        self, runs: PowerRuns, exponents: Sequence[int], shape: tuple[int, int, int]
    ) -> MeanPowers:
        """Return the means of runs that do not overlap, in (channels, bands, samples).

        Each exponent is 1, 2 or 4.
        """

    def stack(self, migration: Migration) -> Stack: ...

    def frames(self, migration: Migration) -> FrameStack: ...

    def beam_energies(self, beams: Beams) -> Float32Array:
        """Return the coherent stack's image: shape (nodes, origin times)."""

    def beam_maxima(self, beams: Beams) -> tuple[Float32Array, Int32Array]:
        """Return that image's largest value at each origin time, and the lowest node with it."""

    def misfit(self, times_s: Float32Array, shape: tuple[int, int, int]) -> Misfit: ...

    def correlator(self, waveforms: Float32Array, scales: Float32Array) -> Correlator: ...
