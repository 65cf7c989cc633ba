"""Command lines that `tests/fuzz.py` found."""

import pytest


@pytest.mark.parametrize("override", ["=1o", "+=1", "@=1"])
def test_an_override_with_no_name_is_refused(command, override):
    status, _, errors = command("train", override)
    assert status == 1 and "setting" in errors
