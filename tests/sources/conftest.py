import pytest

from tests.sources.services import KEY, serving


@pytest.fixture
def services():
    with serving("2025-11-04 09:00") as running:
        yield running


@pytest.fixture
def keyed(services, monkeypatch):
    monkeypatch.setenv("ENTSOE_API_KEY", KEY)
    return services


@pytest.fixture(params=["ENTSO-E", "Energy-Charts"])
def service(request, services):
    """The name of the service that the prices come from."""
    if request.param == "ENTSO-E":
        request.getfixturevalue("keyed")
    return request.param
