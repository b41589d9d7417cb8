"""Cholesky and triangular solves on stacks of matrices, in place and without the GIL.

numpy has no triangular solve, and the wrappers in `scipy.linalg.lapack` hold the GIL, so dask's
threads would take turns. These are the same routines, called through the function pointers that
scipy publishes for Cython. LAPACK reads our row-major matrices as their transposes.
"""

import ctypes
import importlib
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from xthief.arrays import Floats


@cache
def _routine(module: str, name: str) -> tuple[Callable[..., None], Any]:
    """A routine whose arguments are all pointers, and the type of its integers."""
    capsule = importlib.import_module(f"scipy.linalg.{module}").__pyx_capi__[name]
    api, text = ctypes.pythonapi, ctypes.c_char_p
    signature = ctypes.PYFUNCTYPE(text, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, text)
    address = pointer(("PyCapsule_GetPointer", api))(capsule, signature)
    # Declared argument types would be converted on every call, while the GIL is held.
    return ctypes.CFUNCTYPE(None)(address), ctypes.c_int64 if b"64" in signature else ctypes.c_int


def _pointers(stack: Floats) -> Iterator[ctypes.c_void_p]:
    assert stack.dtype == np.float64
    assert stack.flags.c_contiguous
    first = stack.ctypes.data
    step = 8 * stack.shape[-2] * stack.shape[-1]
    return map(ctypes.c_void_p, range(first, first + stack.nbytes, step))


def cholesky(stack: Floats) -> None:
    """Overwrite the upper triangle of each matrix with R, where R'R is the matrix.

    Where a matrix is not positive definite, the pivot that fails is set to zero.
    """
    if (p := stack.shape[-1]) == 1:
        np.sqrt(np.maximum(stack, 0), out=stack)
        return
    potrf, integer = _routine("cython_lapack", "dpotrf")
    failed = integer()
    size, status = ctypes.byref(integer(p)), ctypes.byref(failed)
    for at, matrix in enumerate(_pointers(stack)):
        potrf(b"L", size, matrix, size, status)
        if failed:
            stack.reshape(-1, p, p)[at, failed.value - 1, failed.value - 1] = 0


def substitute(factors: Floats, sides: Floats, *, transposed: bool) -> None:
    """Overwrite each p x k matrix of `sides` with R^-1 times it, or with R'^-1 times it."""
    p, k = sides.shape[-2:]
    assert factors.shape == (*sides.shape[:-1], p)
    if p == 1:
        sides /= factors
        return
    trsm, integer = _routine("cython_blas", "dtrsm")
    size, count, one = map(ctypes.byref, (integer(p), integer(k), ctypes.c_double(1)))
    mode = b"T" if transposed else b"N"
    for factor, side in zip(_pointers(factors), _pointers(sides), strict=True):
        trsm(b"R", b"L", mode, b"N", count, size, one, factor, size, side, count)
