import pytest


@pytest.fixture(params=["hgqga", "hqga", "adaptive"])
def algorithm(request):
    return request.param
