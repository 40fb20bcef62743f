"""GPUs made of the host: the real CuPy drives them, and they run the PTX that NVRTC makes.

- `bindings` puts a `machine.Machine` in the place of NVIDIA's runtime and driver, under CuPy.
- `ptx` reads a module, and `interpreter` runs its kernels with the C++ beside it.
- `signatures` checks the arguments of a launch against the kernel's declaration.
- ``python -m tests.cuda.host`` runs a whole command on them, and reports what it cost.
"""
