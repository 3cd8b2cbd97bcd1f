"""The compiled solver: for batches, accelerators and work under `jit`, `vmap` or `grad`."""
