"""Cholesky and triangular solves on stacks of matrices, in place and without the GIL.

numpy has no triangular solve, and the wrappers in `scipy.linalg.lapack` hold the GIL, so dask's
threads would take turns. These are the same routines, called through the function pointers that
scipy publishes for Cython. LAPACK reads our row-major matrices as their transposes.

A call costs more than the arithmetic of a small matrix. So a long stack of those is solved row by
row instead, for all its matrices at once.
"""

import ctypes
import importlib
import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from xthief.arrays import Floats

_MOST_ROWS = 12
# One row of all matrices takes about as long as so many calls.
_CALLS_OF_A_ROW = 16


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


def _many_and_small(stack: Floats) -> bool:
    rows = stack.shape[-1]
    return rows <= _MOST_ROWS and math.prod(stack.shape[:-2]) > _CALLS_OF_A_ROW * rows


def cholesky(stack: Floats) -> None:
    """Overwrite the upper triangle of each matrix with R, where R'R is the matrix.

    Where a matrix is not positive definite, the pivot that fails is set to zero.
    """
    p = stack.shape[-1]
    if _many_and_small(stack):
        r = np.moveaxis(stack, (-2, -1), (0, 1)).copy()
        for i in range(p):
            r[i, i:] -= np.einsum("k...,kj...->j...", r[:i, i], r[:i, i:])
            r[i, i:] /= np.sqrt(np.where(r[i, i] > 0, r[i, i], np.inf))
        stack[:] = np.moveaxis(r, (0, 1), (-2, -1))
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
    if _many_and_small(factors):
        # Reversing the rows and columns of R makes it a lower triangle, as R' is.
        lower = factors.mT if transposed else factors[..., ::-1, ::-1]
        x = sides if transposed else sides[..., ::-1, :]
        with np.errstate(all="ignore"):  # Like BLAS, leave a pivot of zero to the caller.
            for i in range(p):
                x[..., i, :] -= np.einsum("...k,...kj->...j", lower[..., i, :i], x[..., :i, :])
                x[..., i, :] /= lower[..., i, i, None]
        return
    trsm, integer = _routine("cython_blas", "dtrsm")
    size, count, one = map(ctypes.byref, (integer(p), integer(k), ctypes.c_double(1)))
    mode = b"T" if transposed else b"N"
    for factor, side in zip(_pointers(factors), _pointers(sides), strict=True):
        trsm(b"R", b"L", mode, b"N", count, size, one, factor, size, side, count)
