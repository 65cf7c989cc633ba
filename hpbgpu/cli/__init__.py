"""The commands. Hydra is used here and nowhere else.

Start at `main.py`, which picks a command's module. `compose.py` turns its arguments into typed
settings, with `flags.py`, `overrides.py` and `user_configs.py`.
`sweeps.py` serves `-m`, and `trials.py` Optuna.
"""
