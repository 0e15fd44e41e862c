import pytest


@pytest.fixture(autouse=True)
def on_every_backend(backend):
    return backend


@pytest.fixture(autouse=True)
def no_handle_outlives_its_solve():
    from tests.device_sim import libraries

    yield
    assert libraries.live_cudss_handles() == 0
