"""A neural picker in an ONNX file: windows of ground motion in, P and S probabilities out.

The file's metadata say how it is fed, in SeisBench's words. Where they are silent it is taken to
be like PhaseNet (Zhu and Beroza, 2019).
"""

import logging
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.core.arrays import Float32Array
from gpuloc.core.errors import InputError, require

logger = logging.getLogger(__name__)

_PHASENET = {"component_order": "ENZ", "labels": "N,P,S", "sampling_rate": "100", "norm": "std"}
_PHASENET_SAMPLES = 3001
_GPU, _CPU = "CUDAExecutionProvider", "CPUExecutionProvider"
_BATCH = 8
_EXPORT = "Export it as docs/neural.md shows."


@dataclass(frozen=True)
class OnnxPicker:
    """What a file says of its network. It can be pickled: each process opens the file itself."""

    path: Path
    modified_ns: int
    components: str
    """The order of the input's rows, in the letters Z, N and E."""
    labels: tuple[str, ...]
    """The order of the output's rows."""
    rate_hz: float
    samples: int
    """Of a window."""
    normalise: bool
    """Whether each row is brought to zero mean and unit deviation first."""
    channels_last: bool

    @classmethod
    def open(cls, path: Path) -> "OnnxPicker":
        """Read a file, and check on a window of noise that it gives probabilities."""
        require("onnxruntime", "neural")
        if not path.is_file():
            raise InputError("not found.", file=path, remedy="Check [signal] picker.")
        modified_ns = path.stat().st_mtime_ns
        session = _session(path, modified_ns)
        stated = session.get_modelmeta().custom_metadata_map
        if assumed := [f"{key} = {_PHASENET[key]}" for key in _PHASENET if key not in stated]:
            logger.warning("%s does not say, so PhaseNet's hold: %s.", path, "; ".join(assumed))
        said = _PHASENET | stated
        components = said["component_order"].upper().translate(str.maketrans("12", "NE"))
        labels = tuple(label.strip().upper() for label in said["labels"].split(","))
        try:
            rate_hz = float(said["sampling_rate"])
        except ValueError:
            rate_hz = 0.0
        for key, is_usable, wanted in (
            ("component_order", "Z" in components, "letters with Z among them, such as ZNE"),
            ("labels", {"P", "S"} <= set(labels), "names with P and S among them, such as N,P,S"),
            ("sampling_rate", 0 < rate_hz < np.inf, "a rate in Hz"),
            ("norm", said["norm"] in ("std", "none"), "std or none"),
        ):
            if not is_usable:
                raise InputError(
                    f"its {key} is {said[key]!r}.", file=path, remedy=f"Give {wanted}."
                )
        shapes = [given.shape for given in session.get_inputs()]
        if len(shapes) != 1 or len(shapes[0]) != 3 or len(components) not in shapes[0][1:]:
            raise InputError(
                f"it takes {shapes}, not one array of (windows, {len(components)}, samples).",
                file=path,
                remedy=_EXPORT,
            )
        channels_last = shapes[0][1] != len(components)
        length = shapes[0][1 if channels_last else 2]
        samples = length if isinstance(length, int) else _PHASENET_SAMPLES
        normalise = said["norm"] == "std"
        picker = cls(
            path, modified_ns, components, labels, rate_hz, samples, normalise, channels_last
        )
        noise = np.random.default_rng(0).standard_normal((1, len(components), samples), np.float32)
        trial = picker.probabilities(noise)
        if not (trial.min() >= 0 and trial.max() <= 1.001):
            raise InputError(
                f"it gives values from {trial.min():.3g} to {trial.max():.3g}, not probabilities.",
                file=path,
                remedy="Export it with its last softmax or sigmoid.",
            )
        _announce_provider(session)
        return picker

    def probabilities(self, windows: Float32Array) -> Float32Array:
        """Return P and S, as (windows, 2, samples), for (windows, components, samples).

        A GPU's rounding depends on the size of a batch, so there every batch is filled up.
        """
        session = _session(self.path, self.modified_ns)
        (given,) = session.get_inputs()
        is_fixed = isinstance(given.shape[0], int)
        size = given.shape[0] if is_fixed else _BATCH
        rows = [self.labels.index(phase) for phase in "PS"]
        found = np.empty((len(windows), 2, self.samples), np.float32)
        for first in range(0, len(windows), size):
            batch = own = windows[first : first + size]
            if is_fixed or _GPU in session.get_providers():
                batch = np.resize(own, (size, *own.shape[1:]))
            try:
                fed = batch.swapaxes(1, 2) if self.channels_last else batch
                outputs = session.run(None, {given.name: fed})
            except Exception as error:  # onnxruntime's errors share no other base.
                raise InputError(_last_clause(error), file=self.path, remedy=_EXPORT) from error
            by_label = self._by_label(outputs, len(batch))
            for phase, row in enumerate(rows):
                found[first : first + size, phase] = by_label[: len(own), row]
        return found

    def _by_label(self, outputs: list[Float32Array], size: int) -> Float32Array:
        """Return (windows, labels, samples) from one such array, or from an array a label."""
        shape = size, len(self.labels), self.samples
        if all(output.shape == (size, self.samples) for output in outputs):
            outputs = [np.stack(outputs, axis=1)]
        for candidate in (outputs[0], np.moveaxis(outputs[0], -1, min(1, outputs[0].ndim - 1))):
            if candidate.shape == shape:
                return candidate
        raise InputError(
            f"it gives an array of {outputs[0].shape}, not {shape}: a value for each of "
            f"{', '.join(self.labels)} at each sample.",
            file=self.path,
            remedy=_EXPORT,
        )


@lru_cache(maxsize=2)
def _session(path: Path, modified_ns: int) -> Any:
    """Open a network for one thread a call: sensors side by side scale better than its layers."""
    runtime = require("onnxruntime", "neural")
    runtime.disable_telemetry_events()
    options = runtime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    providers = [name for name in (_GPU, _CPU) if name in runtime.get_available_providers()]
    try:
        return runtime.InferenceSession(str(path), options, providers=providers)
    except Exception as error:
        cause = f"this is no ONNX model that can be run: {_last_clause(error)}"
        raise InputError(cause, file=path, remedy=_EXPORT) from error


def _announce_provider(session: Any) -> None:
    """onnxruntime lists a GPU that it cannot use, and then quietly takes the CPU."""
    provider = session.get_providers()[0]
    if provider != _GPU and _GPU in require("onnxruntime", "neural").get_available_providers():
        logger.warning(
            "the picker runs on onnxruntime's %s, as its %s could not start. Check that the CUDA "
            "and cuDNN libraries are those that onnxruntime-gpu needs.",
            *(provider, _GPU),
        )
    else:
        logger.info("The picker runs on onnxruntime's %s.", provider)


def _last_clause(error: Exception) -> str:
    return (
        " ".join(str(error).rpartition(" : ")[2].rpartition("failed:")[2].split()).rstrip(".") + "."
    )
