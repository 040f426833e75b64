"""The numba tooling: compiling, explicit vectors, memory and threads. It holds no kernel."""
