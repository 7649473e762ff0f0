import gc
import weakref

from sweep_kernels.garbage_collection import collector_paused


class Cycle:
    def __init__(self):
        self.itself = self


def test_garbage_from_a_pause_can_still_be_collected(monkeypatch):
    monkeypatch.setattr("sweep_kernels.garbage_collection._may_pause", True)
    with collector_paused():
        assert not gc.isenabled()
        garbage = weakref.ref(Cycle())
    assert gc.isenabled()
    gc.collect()
    assert garbage() is None


def test_in_another_programs_process_nothing_is_paused():
    with collector_paused():
        assert gc.isenabled()
