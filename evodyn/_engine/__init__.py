"""How algorithms run: arrays with lanes, drivers, compiled kernels and their caches."""
