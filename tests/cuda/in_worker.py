"""A worker process that imports this sees one of the host's GPUs until it ends."""

from contextlib import ExitStack

from tests.cuda.device import host_gpus

_KEPT = ExitStack()
_KEPT.enter_context(host_gpus(1, seek_races=False))
