"""Where the arithmetic runs: one protocol on CUDA, tuned C++ and NumPy."""

from gpuloc.backends.choice import BackendStatus, backend_statuses, open_backend, stack_max

__all__ = ["BackendStatus", "backend_statuses", "open_backend", "stack_max"]
