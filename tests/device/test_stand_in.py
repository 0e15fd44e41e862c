"""Below real CuPy, the stand-ins are as strict as a device, so that a fault in the backend fails a test."""

import numpy as np
import pytest

from tests import device_sim
from tests.device_sim.state import IllegalAddress, machine


@pytest.fixture
def cupy():
    import cupy

    return cupy


def test_it_is_the_installed_cupy(cupy):
    assert "site-packages" in cupy.__file__ and f"real CuPy {cupy.__version__}" in device_sim.summary()


def test_host_and_device_arrays_do_not_mix(cupy):
    x, host = cupy.ones(3), np.ones(3)
    for misuse in (lambda: x + host, lambda: host * x, lambda: np.asarray(x), lambda: cupy.sqrt(host)):
        with pytest.raises(TypeError):
            misuse()


def test_kernels_compute(cupy):
    host = np.exp(1j * np.arange(3000.0)).reshape(1000, 3)
    x = cupy.asarray(host)
    np.testing.assert_allclose(
        (abs(x.real) * 2 + x.conj()).sum(axis=0).get(), (2 * abs(host.real) + host.conj()).sum(0)
    )
    assert int(x.real.argmax()) == host.real.argmax()


def test_reductions_stay_on_the_device_until_they_are_read(cupy):
    before = machine.counts["synchronizations"]
    total = cupy.ones(3).sum()
    assert total.shape == () and machine.counts["synchronizations"] == before
    assert float(total) == 3 and total and machine.counts["synchronizations"] == before + 2


def test_new_memory_holds_nan(cupy):
    assert np.isnan(cupy.empty(5).get()).all()


def test_libraries_see_only_live_memory_of_the_current_device(cupy):
    x, host = cupy.ones(4), np.ones(4)
    address = x.data.ptr
    assert machine.memory(address, float, 4).sum() == 4
    for where, count in ((address, 5), (address + 8, 4), (host.ctypes.data, 4)):
        with pytest.raises(IllegalAddress):
            machine.memory(where, float, count)
    with cupy.cuda.Device(cupy.cuda.Device().id + 1), pytest.raises(IllegalAddress):
        machine.memory(address, float, 4)
    del x
    with pytest.raises(IllegalAddress):
        machine.memory(address, float, 4)


def test_a_download_completes_only_at_a_synchronization(cupy):
    import cupyx

    pinned = cupyx.zeros_pinned(3)
    cupy.ones(3).get(out=pinned, blocking=False)
    assert np.isnan(pinned).all()
    cupy.cuda.get_current_stream().synchronize()
    assert pinned.tolist() == [1, 1, 1]


def test_a_buffer_that_changes_during_its_upload_is_a_race(cupy):
    import cupyx

    pinned, x = cupyx.zeros_pinned(3), cupy.empty(3)
    x.set(pinned)
    pinned[0] = 1
    machine.synchronize()
    assert "upload" in machine.races.pop()
