import pytest


@pytest.fixture(autouse=True)
def on_every_backend(backend):
    return backend
