"""Fast paths in numba, imported only when they pay. Each gives what a NumPy path does, to rounding error.

numba's cache notices changes to a kernel's own file only. After editing one that kernels share, delete
`__pycache__` here.
"""
