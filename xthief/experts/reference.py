"""`relative_to`: forecast the distance from a regressor that is itself a price, the reference.

Where a zone clears with the reference, its distance is small and steady while its price is not.
Where it does not, the price is the steadier. So each expert runs on both, and the combination
weighs them. Their errors differ enough that their mean beats either.
"""

from collections.abc import Mapping
from typing import TypeVar

from xthief.exceptions import XthiefError, listing

T = TypeVar("T")


def distance_name(expert: str, reference: str) -> str:
    """The name of an expert where it forecasts the distance."""
    return f"{expert} from {reference}"


def with_distances(experts: Mapping[str, T], reference: str | None) -> dict[str, T]:
    """The experts, and with a reference each of them once more."""
    if reference is None:
        return dict(experts)
    again = {distance_name(name, reference): expert for name, expert in experts.items()}
    if taken := again.keys() & experts.keys():
        raise XthiefError(f"relative_to needs the name {listing(taken)}. Rename that expert.")
    return {**experts, **again}
