"""Recycle the large arrays that every batch needs anew.

dask's workers tell the C library to hand freed memory straight back to the system. Each batch
would then fault its pages in again, which takes longer than its arithmetic.
"""

import math
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from xthief.arrays import Floats

_SMALL = 2**12
_free: ContextVar[defaultdict[int, list[memoryview]] | None] = ContextVar("free", default=None)


@contextmanager
def recycling() -> Iterator[None]:
    """Within this context and thread, `scratch` reuses the memory of its freed arrays."""
    token = _free.set(defaultdict(list))
    try:
        yield
    finally:
        _free.reset(token)


def scratch(*shape: int) -> Floats:
    """Like `np.empty`. The memory is reused only once the array and all its views are gone."""
    size, free = math.prod(shape), _free.get()
    if free is None or size < _SMALL:
        return np.empty(shape)
    # Rounded up to an eighth of its magnitude, so that similar sizes can share.
    step = 1 << (size.bit_length() - 4)
    capacity = math.ceil(size / step) * step
    spare = free[capacity]
    memory = spare.pop() if spare else np.empty(capacity).data
    array = np.frombuffer(memory, count=size)
    weakref.finalize(array, spare.append, memory)
    return array.reshape(shape)


def matmul(left: Floats, right: Floats) -> Floats:
    """`left @ right` in scratch memory, for stacks of the same shape."""
    return np.matmul(left, right, out=scratch(*left.shape[:-1], right.shape[-1]))
