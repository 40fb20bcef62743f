"""The kernels that the CPU and CUDA build from one source, on any `core.device.Device`.

The NumPy code in backends/numpy and signal/ defines them.
"""
