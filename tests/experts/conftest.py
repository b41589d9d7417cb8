import pytest

from xthief.experts.models import network


@pytest.fixture
def brief(monkeypatch):
    """Networks that stop early, for the tests that do not judge accuracy."""
    monkeypatch.setattr(network, "_STEPS", 8)
