import pytest


@pytest.fixture
def _patience():
    """Overrides the suite's: virtual time has no hiccups, so deadlines are learnt as shipped."""
