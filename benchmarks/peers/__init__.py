"""jaxfpf against other filtering libraries on one Lorenz data set: `python -m benchmarks.peers`."""
