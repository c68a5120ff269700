"""Bytes that Arrow's threads can read safely."""

from __future__ import annotations

import pyarrow as pa


def arrow_copy(data: bytes) -> pa.Buffer:
    """A copy in Arrow's own memory.

    Arrow's threads can let go of their input after a read has returned. To free Python's memory
    they need the interpreter, and if that is exiting by then, the process aborts.
    """
    buffer = pa.allocate_buffer(len(data))
    pa.FixedSizeBufferWriter(buffer).write(data)
    return buffer
