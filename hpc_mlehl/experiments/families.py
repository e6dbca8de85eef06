"""The terms that each of the [[terms]] stands for, as `Xi Xj` on the edges is X0 X1, X1 X2, …"""

import re
from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Ints, Mask, first_rows, numbered, row_labels
from hpc_mlehl.errors import InputError, OperatorError
from hpc_mlehl.experiments.description import Description, FamilyEntry
from hpc_mlehl.experiments.site_map import SiteMap
from hpc_mlehl.measurements.data import Ansatz
from hpc_mlehl.measurements.subsystem import sites_text
from hpc_mlehl.model.formula import parsed, symbols_in
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import (
    has_dense_labels,
    named_sites,
    parse_operators,
    plain_text,
    shown,
)

MAX_PAIRS, MAX_TERMS = 2 * 10**6, 2 * 10**7
MAX_COEFFICIENTS = 10**8  # the terms times the data sets
_LONGEST_LIST = 100  # characters of sites in a message
_PLACEHOLDER = re.compile(
    r"(?<=[XYZxyznN])_?"
    r"(?:(?P<bare>[ij])|[\[({] ?(?P<name>[ij]) ?(?P<step>[+-] ?\d{1,7})? ?[\])}])(?!\d)"
)
_BARE_STEP = re.compile(r"[XYZxyznN]_?[ij][+-]\d+(?![\d.eE]| ?\*)")  # Zi-1 Xi would be a sum
_HOW_TO_WRITE = (
    "write it like 'Xi Xj + Yi Yj', 'Szi Sz[i+1]', 'ni nj' or 'Z3 Z4', and put parameters in its "
    "coefficient"
)


@dataclass(frozen=True)
class Template:
    """An operator's text, with its placeholders cut out."""

    pattern: str  # for `str.format`
    slots: list[tuple[str, int]]  # each placeholder's variable and step: Z[i+1] has ("i", 1)
    own_sites: Ints  # those that it names by number
    is_symmetric: bool  # in i and j


@dataclass(frozen=True)
class Family:
    pattern: str
    sites: Ints  # (member, placeholder)
    variables: dict[str, Ints]  # each member's i and j


@dataclass(frozen=True)
class Expanded:
    """Members that are the same operator are one term."""

    terms: Ansatz
    rows: list[Ints]  # of each family's members among the terms
    decaying: Mask  # the terms that only a family on all pairs has


def require_sound_families(description: Description, sites: SiteMap | None) -> None:
    """On the `sites` of the whole system, if they are known yet."""
    for number, entry in enumerate(description.terms):
        place = description.place("terms", number)
        template = _template(place, entry)
        if sites is None:
            continue
        listed = np.ravel(entry.on) if isinstance(entry.on, list) else template.own_sites
        if len(strays := np.setdiff1d(np.append(listed, template.own_sites), sites.sites)):
            raise InputError(
                f"{place} names the site {strays[0]}, but there are only the sites "
                f"{sites_text(sites.sites)[:_LONGEST_LIST]}; number them alike everywhere"
            )
        has_steps = any(step for _, step in template.slots)
        if has_steps and not sites.is_chain and not isinstance(entry.on, list):
            raise InputError(
                f"{place}: {shown(entry.operator)} steps through the site numbers, but those "
                "follow no chain here; write j for a neighbour of i, or list the sites under 'on'"
            )


def families_of(description: Description, sites: SiteMap) -> list[Family]:
    """With the members that lie within these sites. No labels are made yet."""
    families, total = [], 0
    for number in range(len(description.terms)):
        place = description.place("terms", number)
        families.append(_family(description, number, sites))
        if not len(families[-1].sites) and not description.is_part:
            raise InputError(f"{place} has no members; check its steps, and the lattice's edges")
        total += len(families[-1].sites)
        if total > MAX_TERMS or total * len(description.data) > MAX_COEFFICIENTS:
            raise InputError(
                f"{place}: {total:,} terms so far are past the limit of {MAX_TERMS:,}, or of "
                f"{MAX_COEFFICIENTS:,} over all data sets; fit a part, with --sites"
            )
    if families and not total:
        raise InputError(f"{description.origin}: none of the [[terms]] lies within --sites")
    return families


def expanded(description: Description, families: list[Family], sites: SiteMap) -> Expanded:
    labels = [own.pattern.format(*member) for own in families for member in own.sites.tolist()]
    sizes = [len(own.sites) for own in families]
    entries = np.repeat(np.arange(len(sizes)), sizes)
    on_pairs = np.array([entry.on == "pairs" for entry in description.terms])[entries]
    try:
        operators = _operators(labels, on_pairs, sites)
    except OperatorError as error:
        raise InputError(
            f"{description.place('terms', int(entries[error.index]))}: {error}; if that member is "
            "not meant, list the others' sites under 'on'"
        ) from None
    term_of = _numbered_alike(operators)
    firsts, rows = first_rows(term_of), np.split(term_of, np.cumsum(sizes)[:-1])
    ties = entries[firsts]  # terms that follow the same few parameters share their errors
    for number, (entry, own) in enumerate(zip(description.terms, rows, strict=True)):
        if isinstance(entry.on, list) and (counts := np.bincount(own)).max(initial=0) > 1:
            raise InputError(
                f"{description.place('terms', number)}: 'on' gives the term "
                f"{shown(labels[firsts[counts.argmax()]])} twice; list it once"
            )
        if any(s.indices and not s.is_coordinate for s in symbols_in(parsed(entry.coefficient))):
            ties[own] = len(families) + own
    terms = Ansatz(
        [labels[member] for member in firsts.tolist()],
        operators.take(firsts),
        np.unique(ties, return_inverse=True)[1],
        origin=f"{description.origin}, [[terms]] number",
        lines=entries[firsts] + 1,
    )
    return Expanded(terms, rows, np.bincount(term_of, ~on_pairs) == 0)


def _operators(labels: list[str], on_pairs: Mask, sites: SiteMap) -> Operators:
    """Arranged by the near terms, and by the lattice in place of those on all pairs."""
    members = np.flatnonzero(~on_pairs).tolist()
    near = [labels[member] for member in members] + [f"Z{site}" for site in sites.sites.tolist()]
    if on_pairs.any():
        near += [f"Z{a} Z{b}" for a, b in sites.lattice.edges.tolist()]
    try:
        arrangement = parse_operators(near).arrangement
    except OperatorError as error:
        raise OperatorError(str(error), members[error.index]) from None
    return parse_operators(labels, arrangement)


def _numbered_alike(operators: Operators) -> Ints:
    """One number for `Z3 Z4` and `Z4 Z3`, counted in the order of their first rows."""
    factors = operators.factors.sorted_indices()
    values = np.unique(factors.data, return_inverse=True)[1]
    offsets = factors.indptr.astype(np.int64)
    pairs = np.column_stack([factors.indices.astype(np.int64), values])
    return numbered(row_labels(2 * offsets, pairs.ravel()).tolist())


def _template(place: str, entry: FamilyEntry) -> Template:
    text = " ".join(plain_text(entry.operator).split())
    place = f"{place}: operator = {shown(text)}"
    if _BARE_STEP.search(text):
        raise InputError(f"{place} is ambiguous; the next site's Z is written Z[i+1]")
    slots = [
        (found["bare"] or found["name"], int((found["step"] or "0").replace(" ", "")))
        for found in _PLACEHOLDER.finditer(text)
    ]
    between = _PLACEHOLDER.split(text)[:: _PLACEHOLDER.groups + 1]
    pattern = "{}".join(part.replace("{", "{{").replace("}", "}}") for part in between)
    distinct = sorted(set(slots))
    numbers = np.array([distinct.index(slot) for slot in slots], np.int64)
    try:
        sample = pattern.format(*0 * numbers)
        if not re.search(r"\d", sample) or has_dense_labels([sample]):
            raise InputError(f"{place} should give each letter its site; {_HOW_TO_WRITE}")
        spare = named_sites([sample], False)[0].max(initial=0) + 1
        mirrored = len(distinct) - 1 - numbers
        both = parse_operators([pattern.format(*spare + own) for own in (numbers, mirrored)])
    except OperatorError as error:
        cause = re.sub(r"""^the operator (['"]).*?\1 |; write it like.*""", "", str(error))
        raise InputError(f"{place} {cause}; {_HOW_TO_WRITE}") from None
    _require_suited(place, {name for name, _ in slots}, entry)
    is_symmetric = distinct == [("i", 0), ("j", 0)] and not _numbered_alike(both).any()
    return Template(pattern, slots, both.sites_in_use[both.sites_in_use < spare], is_symmetric)


def _require_suited(place: str, names: set[str], entry: FamilyEntry) -> None:
    """The operator has a variable for each site of the places that it is on."""
    if names == {"j"}:
        raise InputError(f"{place} has j without i; write i, since j is the second site of a pair")
    if entry.on is None:
        return
    if not names:
        raise InputError(f"{place} has no i or j to run over; write them, or leave 'on' out")
    width = len(entry.on[0]) if isinstance(entry.on, list) else 1 if entry.on == "sites" else 2
    if width < len(names):
        raise InputError(f"{place} has j, so it lies on 'edges', 'pairs' or a list like [[3, 4]]")
    if width > len(names):
        raise InputError(f"{place} lies on pairs of sites, so it needs both i and j")


def _family(description: Description, number: int, sites: SiteMap) -> Family:
    entry, place = description.terms[number], description.place("terms", number)
    template = _template(place, entry)
    names = sorted({name for name, _ in template.slots})
    places = np.empty((1, 0), np.int64)
    if names:
        on = entry.on or ("edges" if "j" in names else "sites")
        places = _places(place, on, sites, description.ring)
    if not np.isin(template.own_sites, sites.sites).all():
        places = places[:0]
    steps = np.array([step for _, step in template.slots], np.int64)
    members = description.wrapped(places[:, [names.index(n) for n, _ in template.slots]] + steps)
    inside = np.isin(members, sites.sites).all(axis=1)  # a step may lead off the end
    places, members = places[inside], members[inside]
    if template.is_symmetric:  # its label has the lower site first, as everywhere
        members = np.sort(places)[:, [names.index(name) for name, _ in template.slots]]
    return Family(template.pattern, members, dict(zip(names, places.T, strict=True)))


def _places(
    place: str, on: str | list[list[int]], sites: SiteMap, ring: tuple[int, int] | None
) -> Ints:
    """(member, variable): the values of i, or of i and j."""
    if on == "sites":
        return sites.sites[:, None]
    if on == "edges":
        return sites.directed_edges(ring)
    if on != "pairs":
        return np.array(on)
    if (count := len(sites.sites)) * (count - 1) // 2 > MAX_PAIRS:
        raise InputError(
            f"{place}: {count:,} sites have more than the limit of {MAX_PAIRS:,} pairs; list all "
            "pairs that interact under 'on', or on a chain give each distance a family, such as "
            "'Zi Z[i+2]'"
        )
    return sites.sites[np.column_stack(np.triu_indices(count, 1))]
