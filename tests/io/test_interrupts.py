"""Ctrl-C inside a LAZ codec's call to its stream is neither a full disk nor a damaged file."""

import io
import signal

import numpy as np
import pytest

from dualreg_cy.io.las import laz
from dualreg_cy.io.las.layout import Layout
from dualreg_cy.io.las.writer import write_las


class Interrupted(io.BytesIO):
    is_armed = False

    def _maybe_interrupt(self):
        if self.is_armed:
            self.is_armed = False
            signal.raise_signal(signal.SIGINT)

    def write(self, data):
        self._maybe_interrupt()
        return super().write(data)

    def read(self, *size):
        self._maybe_interrupt()
        return super().read(*size)

    def readinto(self, buffer):
        self._maybe_interrupt()
        return super().readinto(buffer)


@pytest.mark.parametrize("is_writing", [True, False])
def test_ctrl_c_comes_out_as_itself(ctrl_c, is_writing):
    stream, layout = Interrupted(), Layout.new(0, 20)
    records = np.random.default_rng(0).integers(0, 100, (120_000, 20), np.uint8)
    stream.is_armed = is_writing
    with pytest.raises(KeyboardInterrupt):
        write_las(stream, layout, [records], True)
        fill = laz.decompressor(stream, layout)
        stream.is_armed = True
        fill(records.reshape(-1))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
