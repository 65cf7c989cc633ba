"""`hpbgpu doctor`: what this machine can run, and whether its devices agree with its CPU.

Start at `checks.py`.
"""
