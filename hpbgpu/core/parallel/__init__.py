"""Spreading work over threads, a Dask cluster, or the processes of torchrun.

Start at `runtime.py`, which picks the device, and at `workers.py`.
"""
