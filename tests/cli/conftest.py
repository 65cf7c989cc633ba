import gc

import pytest


@pytest.fixture(autouse=True)
def rare_collections():
    """As `main` sets it for a process of its own: Hydra's copies of configs make many objects."""
    usual = gc.get_threshold()
    gc.set_threshold(200_000)
    yield
    gc.set_threshold(*usual)
