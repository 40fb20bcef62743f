"""The CUDA back end: the kernels in kernels/cuda, run through CuPy on every visible GPU."""

from gpuloc.backends.cuda.backend import CudaBackend, open_gpus

__all__ = ["CudaBackend", "open_gpus"]
