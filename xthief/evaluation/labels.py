"""The paper's method labels, such as "shr_be without ARX": one parser, and its inverse."""

import difflib
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

from xthief.combination.estimators import (
    STRUCTURE_NAMES,
    estimator,
    estimator_label,
    for_one_expert,
)
from xthief.covariance.shrinkage import SHRINKAGE
from xthief.covariance.structures import STRUCTURES
from xthief.exceptions import XthiefError, listing, show
from xthief.solver.methods import AVERAGES, Method

ESTIMATORS = (
    "wls",
    *(rule + blocks for rule in ("shr", "lis", "qis", "gis") for blocks in ("", "_be", "_bn")),
)
"""The paper's 13 estimators."""

_WITHOUT, _CORRECT = " without ", "+correct"

_ESTIMATORS = {
    estimator_label(chosen): chosen
    for chosen in itertools.starmap(estimator, itertools.product(STRUCTURES, [*SHRINKAGE, None]))
} | {
    name: estimator(name)
    for name, structure in STRUCTURE_NAMES.items()
    if STRUCTURES[structure].rule or STRUCTURES[structure].prior
}


class ParsedLabel(NamedTuple):
    """What a label asks for. Only the solver's labels have a `method`. No `pool` means all."""

    method: Method | None
    pool: tuple[int, ...] | None = None
    naive: bool = False
    corrected: bool = False
    own: str | None = None
    """The name of the user's own method."""

    @property
    def adaptive(self) -> bool:
        """Whether it is the adaptive combination."""
        return self.method is None and not self.naive and self.own is None

    @property
    def coherent(self) -> bool:
        """Whether the method adds up before any correction."""
        if self.method is None:
            return self.own is None
        return self.method.estimator is not None


def _pooled(text: str) -> ParsedLabel | None:
    """Read a label that names no expert."""
    first, plus, second = text.partition("+")
    if text == "adaptive":
        return ParsedLabel(None)
    if not plus and (text in _ESTIMATORS or text in AVERAGES):
        return ParsedLabel(Method(_ESTIMATORS.get(text), average=AVERAGES.get(text)))
    if first in AVERAGES and second in _ESTIMATORS:
        return ParsedLabel(Method(for_one_expert(_ESTIMATORS[second]), average=AVERAGES[first]))
    if first in _ESTIMATORS and second in AVERAGES:
        each = for_one_expert(_ESTIMATORS[first])
        return ParsedLabel(Method(each, average=AVERAGES[second], reconcile_first=True))
    return None


def _quoted(name: Hashable) -> str:
    return '"' + str(name).replace('"', '""') + '"'


def expert_label(name: Hashable) -> str:
    """How to write an expert in a label: in double quotes if it could be read as anything else."""
    text = str(name)
    plain = not _pooled(text) and not any(mark in text for mark in ("+", '"', ",", _WITHOUT))
    return text if text and plain and text == text.strip() else _quoted(name)


def _experts(text: str, experts: Sequence[Hashable]) -> Iterator[tuple[int, str]]:
    """Each expert that the text may start with, and what follows. Quoted names come first."""
    for spell in (_quoted, str):
        for at, name in sorted(enumerate(experts), key=lambda item: -len(str(item[1]))):
            if text.startswith(spelt := spell(name)):
                yield at, text[len(spelt) :]


def _expert_list(text: str, experts: Sequence[Hashable]) -> set[int] | None:
    for at, rest in _experts(text, experts):
        if not rest:
            return {at}
        if rest.startswith(",") and (others := _expert_list(rest[1:].lstrip(), experts)):
            return {at, *others}
    return None


def _parses(label: str, experts: Sequence[Hashable]) -> Iterator[ParsedLabel]:
    """Every way to read a label, the preferred one first."""
    head, without, tail = label.partition(_WITHOUT)
    if parsed := _pooled(head):
        if not without:
            yield parsed
        elif left_out := _expert_list(tail, experts):
            pool = tuple(at for at in range(len(experts)) if at not in left_out)
            if not pool:
                raise XthiefError(f"The method {show(label)} leaves no expert. Leave out fewer.")
            yield ParsedLabel(parsed.method and parsed.method._replace(pool=pool), pool)
    named = list(_experts(label, experts))
    for at, rest in named:
        if rest.startswith("+") and rest[1:] in _ESTIMATORS:
            yield ParsedLabel(Method(for_one_expert(_ESTIMATORS[rest[1:]]), (at,)), (at,))
    for at, rest in named:
        if not rest:
            yield ParsedLabel(Method(None, (at,), AVERAGES["sa"]), (at,))
    # These come last, so that an expert of the same name keeps its label.
    if label == "naive":
        yield ParsedLabel(None, naive=True)
    for text in (label.removesuffix(_CORRECT), head.removesuffix(_CORRECT) + without + tail):
        if text != label:
            yield from (
                x._replace(corrected=True) for x in _parses(text, experts) if not x.corrected
            )


def parse_label(label: str, experts: Sequence[Hashable], own: Sequence[str] = ()) -> ParsedLabel:
    """Read a label. The user's `own` names win over the built-in ones, and those over an expert's.

    Double quotes always mean an expert.
    """
    for name in (label, label.removesuffix(_CORRECT)):
        if name in own:
            return ParsedLabel(None, corrected=name != label, own=name)
    experts = list(experts)
    for parsed in _parses(str(label), experts):
        return parsed
    names = [expert_label(name) for name in experts]
    known = [*_ESTIMATORS, *AVERAGES, "adaptive", "naive", *names, *own]
    known += [*(f"{name}+shr" for name in names), *(name + _CORRECT for name in known)]
    close = difflib.get_close_matches(str(label), known, n=1)
    hint = f" Did you mean {show(close[0])}?" if close else ""
    raise XthiefError(
        f"Unknown method {show(label)}.{hint} "
        f"A label is an expert ({listing(experts)}), an estimator ({', '.join(ESTIMATORS)}, ...), "
        'an average (sa, var, cov), "adaptive" or "naive", or has the form "EXPERT+shr", "sa+shr", '
        '"shr+sa", "METHOD+correct" or "shr_be without EXPERT".'
    )
