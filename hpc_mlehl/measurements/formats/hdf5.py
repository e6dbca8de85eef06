"""HDF5 files, with the data at the top, in one group, or in a table of compound rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.formats import datasets, hdf5_storage
from hpc_mlehl.measurements.formats.datasets import Dataset
from hpc_mlehl.measurements.formats.request import Content, Request

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SMALLEST_USER_BLOCK = 512  # bytes before the signature; larger ones are powers of two too


@dataclass(frozen=True)
class _Group:
    """A group or a compound table."""

    path: str  # empty for the top, and otherwise ending in "/"
    members: dict[str, Dataset]
    attributes: dict[str, dict[str, Dataset]]  # by member; those of the group itself under ""


def read(request: Request, raw: bytes) -> Content | None:
    starts = [0, *(_SMALLEST_USER_BLOCK << k for k in range(len(raw).bit_length()))]
    if not any(raw.startswith(_SIGNATURE, start) for start in starts):
        return None
    source = request.source
    with hdf5_storage.reporting(source), hdf5_storage.opened(source, raw) as file:
        groups = list(_groups(source, file, "", set()))
        chosen = _group_with_data(source, groups)
        found, elsewhere = dict(chosen.members), []
        layout = datasets.layout_of(found).values()
        for group in groups:
            if group is not chosen:
                elsewhere += [group.path + name for name in group.members]
        # The nearest attribute of a name, such as shots, stands in for a dataset.
        for group in sorted(groups, key=lambda group: -len(group.path)):
            for owner, attributes in group.attributes.items():
                applies = group is chosen and owner in layout
                applies |= not owner and chosen.path.startswith(group.path)
                for name, attribute in attributes.items():
                    if applies and name not in found:
                        found[name] = attribute
                    else:
                        elsewhere.append(f"{group.path}{owner}@{name}")
        return datasets.read(request, found, elsewhere)


def _group_with_data(source: str, groups: list[_Group]) -> _Group:
    candidates = [group for group in groups if datasets.layout_of(group.members)]
    if len(candidates) == 1 or (candidates and not candidates[0].path):
        return candidates[0]
    if candidates:
        paths = ", ".join(repr(group.path[:-1]) for group in candidates[:10])
        raise InputError(
            f"{source} holds data in several places: {paths}. Copy one to a file of its own, or "
            "link to it from one with h5py.ExternalLink"
        )
    members = [(group.path + name, m) for group in groups for name, m in group.members.items()]
    for _, member in members:
        if member.shape is None:
            member.load()  # a broken link may be what hides the data
    present = ", ".join(repr(name) for name, _ in members[:10]) or "none"
    raise InputError(f"{source} should have the datasets {datasets.EXPECTED}, but has {present}")


def _groups(source: str, node: Any, path: str, seen: set[Any]) -> Iterator[_Group]:
    """This group first, and then all below it. Links may form cycles."""
    import h5py

    seen.add(node.id)
    group = _Group(path, {}, {})
    below: list[_Group] = []
    for name in node:
        try:
            member = node[name]
        except (KeyError, OSError, RuntimeError):
            group.members[name] = Dataset.unreadable(_dangling(source, node, path, name))
            continue
        if isinstance(member, h5py.Group) and member.id not in seen:
            below += _groups(source, member, f"{path}{name}/", seen)
        elif isinstance(member, h5py.Dataset):
            load = partial(hdf5_storage.loaded, source, path + name, member)
            if member.dtype.names:
                fields = {
                    f: Dataset(member.shape + member.dtype[f].shape, partial(load, f))
                    for f in member.dtype.names
                }
                below.append(_Group(f"{path}{name}/", fields, {"": _attributes(source, member)}))
            else:
                group.members[name] = Dataset(member.shape, load)
                group.attributes[name] = _attributes(source, member)
    group.attributes[""] = _attributes(source, node)
    yield group
    yield from below


def _attributes(source: str, node: Any) -> dict[str, Dataset]:
    found = {}
    for name in node.attrs:
        try:
            found[name] = Dataset.of(np.asarray(node.attrs[name]))
        except (OSError, TypeError) as error:
            found[name] = Dataset.unreadable(
                f"{source}: the attribute '{name}' is unreadable: {error}"
            )
    return found


def _dangling(source: str, node: Any, path: str, name: str) -> str:
    link = node.get(name, getlink=True)
    target = f"'{getattr(link, 'path', name)}'"
    if hasattr(link, "filename"):
        target += f" in the file {link.filename}"
    return f"{source}: '{path}{name}' is a link to {target}, which is missing; restore it"
