"""The Python interface: `minimize` and its kin, `Optimizer`, `load`, `compare` and `tune`."""
