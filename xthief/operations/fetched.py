"""Keep fetched data in a panel file."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import xarray as xr

from xthief.exceptions import XthiefError, listing, show
from xthief.findings import report
from xthief.io import load_panel, save
from xthief.io.files import File, damaged, locked
from xthief.io.migration import with_fetched_leads
from xthief.progress import log
from xthief.screening.screen import screen_prices, screen_regressors
from xthief.sources.downloading import as_findings, download
from xthief.sources.feeds import EXAA, Feed
from xthief.sources.fetching import Day, Service, days_between, feeds_of
from xthief.sources.store import NOTES, Store
from xthief.sources.zones import ZONES, Zone, find_zones


def fetch_file(
    zones: str | Iterable[str],
    output: File,
    *,
    start: Day = None,
    end: Day = None,
    source: Service | None = None,
) -> xr.Dataset:
    """Keep what `fetch` returns in a netCDF panel. This is ``xthief fetch``.

    It asks only for what the file lacks, so a run that was interrupted or failed goes on where it
    stopped, and a further zone is added to the file. A day's regressors stay as they were before
    its auction. If a request fails and no other service stands in, it keeps the rest and raises.
    Delete the file to fetch everything afresh.

    Parameters
    ----------
    zones, start, end, source
        As in `fetch`.
    output
        The panel, ending in ``.nc``. It is replaced in one step, under a lock.

    Returns
    -------
    Dataset
        `observed` and `exogenous` at the finest level, ready for `backtest` and `forecast`.
    """
    found, days, path = find_zones(zones), days_between(start, end), Path(output).expanduser()
    wanted = feeds_of(found, source)
    if path.suffix.lower() != ".nc":
        raise XthiefError(f"Fetched data is kept as netCDF, and {path} is not. End it in .nc.")
    with kept(found, wanted, path) as (store, write):
        failures = download(store, wanted, days, write)
    report([*store.findings, *as_findings(x for x in failures if x.is_mended)])
    if not all(failure.is_mended for failure in failures):
        raise XthiefError("\n".join([*map(str, failures), f"All else is kept in {path}."]))
    panel = store.to_dataset()
    first, last = map(show, panel.indexes["day"][[0, -1]])
    regressors = listing(panel.indexes.get("regressor", []), 30) or "none"
    log.info(f"Wrote {path}: {first} to {last}. Regressors: {regressors}.\n{panel.attrs['credit']}")
    return panel


@contextmanager
def kept(
    zones: Sequence[Zone], wanted: Sequence[Feed], path: Path | None, *, borrow: bool = False
) -> Iterator[tuple[Store, Callable[[], None]]]:
    """Yield the store in a locked file, and a function that saves it. It is saved at the end.

    With `borrow`, a new file starts from one beside it that has some of its zones.
    """
    if path is None:
        yield Store(zones), lambda: None
        return
    with locked(path):
        if path.exists() and path.stat().st_size:
            store = _opened(path, zones)
        else:
            store = _borrowed(path.parent, zones) if borrow else Store(zones)
        if store.zones != [zone.name for zone in zones]:
            store = store.for_zones(zones, wanted)
        if store.shares:
            _find_broken(store)

        def write() -> None:
            if store.shares:
                save(store.to_dataset(), path)

        try:
            yield store, write
        finally:
            write()


def file_name(zones: Sequence[Zone]) -> str:
    """The name under which a folder of mornings keeps the data of some zones."""
    return "_".join(sorted(zone.name for zone in zones)) + ".nc"


def _opened(path: Path, zones: Sequence[Zone]) -> Store:
    """The store in a file, which must have no zone but these."""
    names = [zone.name for zone in zones]
    try:
        store = _read(path, zones)
        if not set(store.zones) <= set(names):
            raise XthiefError(f"{path} holds {listing(store.zones)}, not {listing(names)}.")
    except XthiefError as error:
        way_out = "It is unchanged. Move it away to fetch afresh, or write elsewhere."
        raise XthiefError(f"{error} {way_out}") from error
    return store


def _read(path: Path, zones: Sequence[Zone]) -> Store:
    panel = load_panel(path, findings=[])
    if NOTES not in panel.attrs or set(panel) - {"observed", "exogenous"}:
        raise XthiefError(f"{path} holds other data than a fetch has left there.")
    with damaged(path, "panel"):
        return Store.of(with_fetched_leads(panel), zones)


def _borrowed(folder: Path, zones: Sequence[Zone]) -> Store:
    """The folder's store that has most of some zones, and the newest of these. Or an empty one."""
    names = {zone.name for zone in zones}
    files = [path for path in folder.glob("*.nc") if set(path.stem.split("_")) <= ZONES.keys()]
    shared = {path: len(names.intersection(path.stem.split("_"))) for path in files}
    for path in sorted(files, key=lambda x: (shared[x], x.stat().st_mtime), reverse=True):
        if shared[path]:
            with suppress(XthiefError):
                return _read(path, zones)
    return Store(zones)


def _find_broken(store: Store) -> None:
    """Tell a store which of its days screening finds broken, so that it asks for them again."""
    panel = store.panel
    assert panel.observed is not None
    prices = panel.observed.where(screen_prices(panel, quiet=True).fault == 0)
    panel = panel.reindex(horizon=panel.regressors.indexes["horizon"]).with_layout(reference=EXAA)
    store.doubt(replace(screen_regressors(panel, quiet=True).panel, observed=prices))
