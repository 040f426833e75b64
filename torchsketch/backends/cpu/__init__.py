"""numba kernels for CPU tensors. Importing any module here but `threads` imports numba."""
