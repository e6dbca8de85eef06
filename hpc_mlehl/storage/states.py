"""A method's state as a JSON document and arrays, whatever `checkpointed` dataclasses it is of."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Tensor
from hpc_mlehl.checkpointed import KINDS
from hpc_mlehl.methods import registry


def flattened(value: Any, path: str, arrays: dict[str, Tensor]) -> Any:
    """The document. Each array goes into `arrays` under its path, and leaves that path behind."""
    if isinstance(value, np.ndarray):
        arrays[path] = value
        return {"array": path}
    if isinstance(value, tuple):
        return [flattened(item, f"{path}/{k}", arrays) for k, item in enumerate(value)]
    if is_dataclass(value):
        members = {field.name: getattr(value, field.name) for field in fields(value)}
    elif isinstance(value, Mapping):
        members = dict(value)
    else:
        return value.item() if isinstance(value, np.generic) else value
    kind = next(kind for kind, cls in KINDS.items() if cls is type(value))
    documents = {name: flattened(item, f"{path}/{name}", arrays) for name, item in members.items()}
    return {"kind": kind, **documents}


def rebuilt(document: Any, arrays: dict[str, Tensor]) -> Any:
    if isinstance(document, list):
        return tuple(rebuilt(item, arrays) for item in document)
    if not isinstance(document, dict):
        return document
    if "array" in document:
        return arrays[document["array"]]
    members = {name: rebuilt(item, arrays) for name, item in document.items()}
    if members["kind"] not in KINDS:
        registry.methods()
        registry.parameter_method()
    return KINDS[members.pop("kind")](**members)
