from contextlib import contextmanager

import pytest

from rollcast.errors import RollcastWarning


@contextmanager
def warns(code, match):
    """Expect a warning with this text, and one with this code."""
    with pytest.warns(RollcastWarning, match=match) as caught:
        yield
    assert code in [getattr(warning.message, "code", None) for warning in caught]
