import signal
import threading

import numpy as np
import pytest

from dualreg_cy._kernels.matching import nearest_descriptors


def test_ctrl_c_stops_a_long_call(ctrl_c):
    """The call would take many minutes, and the signal can be sent only if the GIL is free."""
    descriptors = np.zeros((1_000_000, 33), np.float32)
    threading.Timer(0.5, signal.raise_signal, (signal.SIGINT,)).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        nearest_descriptors(descriptors, descriptors, 2)
    assert [entry.name.rpartition(".")[2] for entry in caught.traceback[-2:]] == ["nearest_descriptors", "run_tasks"]
