"""Run a numpy kernel over some axes of labelled arrays. `chunks` does so for windows of days."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import xarray as xr

Array = TypeVar("Array", xr.DataArray, xr.Variable)


def one_chunk(array: Array, *dims: Hashable) -> Array:
    """Join the chunks of a lazy array along some dimensions."""
    return array if array.chunks is None else array.chunk(dict.fromkeys(dims, -1))


def map_kernel(
    kernel: Callable[..., Any],
    *arrays: Any,
    along: Sequence[Sequence[Hashable]],
    to: Sequence[Sequence[Hashable]] = ((),),
    dtypes: Sequence[Any] = (),
    **sizes: int,
) -> Any:
    """Run a numpy kernel, lazily if an array is lazy, and return its result or a tuple of them.

    `along` lists the last axes of each array, and `to` those of each result. The other axes
    broadcast. `sizes` gives the length of any axis that is new or changes. Results are floats, but
    for `dtypes`.
    """
    return xr.apply_ufunc(
        kernel,
        *(one_chunk(array, *dims) for array, dims in zip(arrays, along, strict=True)),
        input_core_dims=along,
        output_core_dims=to,
        exclude_dims=sizes.keys() & {dim for dims in along for dim in dims},
        output_dtypes=dtypes or [float] * len(to),
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": sizes},
        keep_attrs=False,
    )
