"""The steps of detection as kernels, on any `core.device.Device`.

The NumPy code in signal/ and imaging/ defines them. The constants are read at each call.
"""
