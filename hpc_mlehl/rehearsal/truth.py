"""The true parameters, and what they make of each data set's conditions."""

import difflib
import logging
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats, Mask, Tensor
from hpc_mlehl.errors import InputError, first_few
from hpc_mlehl.experiments.experiment import Conditions, Experiment
from hpc_mlehl.methods.quench.known import at_values
from hpc_mlehl.model.parameters import Parametrisation
from hpc_mlehl.operators.text import shown

_MOST_NAMED = 20
_LARGEST = 1e100


@dataclass(frozen=True)
class TrueConditions:
    coefficients: Floats  # of the terms in H
    beta: float  # 1 for a state without a temperature
    flips: Floats | None  # (0 read as 1 or 1 read as 0, site), with any decay

    @classmethod
    def of(cls, conditions: Conditions, values: Floats) -> "TrueConditions":
        """`values` are those of all parameters, also of the held ones."""

        def within(name: str, own: Parametrisation, low: float, high: float) -> Floats:
            found = at_values(own, values)
            if len(outside := found[~((low <= found) & (found < high))]):
                raise InputError(
                    f"with these parameters {name} is {outside[0]:g}, but should lie from {low:g} "
                    f"to below {high:g}; change --parameter"
                )
            return found

        flips, evolution = conditions.flips, conditions.evolution
        if evolution and evolution.decay:
            within("the decay", evolution.decay, 0, _LARGEST)
        rate = "a readout rate" + ", with the decay," * bool(evolution and evolution.decay)
        return cls(
            within("a coefficient", conditions.coefficients, -_LARGEST, _LARGEST),
            float(within("beta", conditions.beta, 0, _LARGEST)[0]),
            None if flips is None else within(rate, flips, 0, 0.5).reshape(2, -1),
        )


def true_values(experiment: Experiment, given: Mapping[str, float]) -> Floats:
    """The starts and held values, but for those `given`. A member wins over its family."""
    listed = experiment.listed
    names = np.array(listed.names, str)
    families = np.array([_family(name) for name in listed.names], str)
    values, is_given = listed.starts.copy(), np.zeros(len(listed), bool)
    for name in sorted(given, key=lambda name: "[" in name):
        if not (chosen := (names == name) | (families == name)).any():
            raise InputError(_unknown(name, experiment))
        values[chosen], is_given[chosen] = given[name], True
    held = ~np.isin(np.arange(len(listed)), experiment.free)
    unset = ~(is_given | held | listed.has_start)
    remarks = {
        "taken as 0, since neither the file nor --parameter gives a value": unset & (values == 0),
        "taken at the bound nearest to 0, since nothing gives a value": unset & (values != 0),
        "held in the file at other values than the true ones, which will bias a fit": held
        & (values != listed.starts),
        "outside the bounds that a fit keeps to": ~held
        & ((values < listed.lower) | (values > listed.upper)),
    }
    for remark, chosen in remarks.items():
        if chosen.any():
            logging.getLogger(__name__).warning(f"{remark}: {_named(names, families, chosen)}")
    return values


def _family(name: str) -> str:
    return name.partition("[")[0] if name.endswith("]") else name


def _named(names: Tensor, families: Tensor, chosen: Mask) -> str:
    """A whole family counts as one."""
    whole = (names != families) & ~np.isin(families, families[~chosen])
    texts = np.where(whole, np.char.add(families, "[…]"), names)[chosen]
    return first_few(list(dict.fromkeys(texts.tolist())), _MOST_NAMED)


def _unknown(name: str, experiment: Experiment) -> str:
    description, names = experiment.description, experiment.listed.names
    lead = f"--parameter: {description.origin} has no parameter {shown(name)}"
    if any(_family(name) in entry.controls for entry in description.data):
        return f"{lead}; that is a control, which each data set gives in the file"
    families = list(dict.fromkeys(map(_family, names)))
    if members := [own for own in names if _family(own) == _family(name)]:
        return f"{lead}; it has {first_few(members, _MOST_NAMED)}"
    near = [own for own in families if own.lower() == name.lower()]
    if near := near or difflib.get_close_matches(name, families, n=1):
        return f"{lead}; did you mean '{near[0]}'?"
    return f"{lead}; it has {first_few(families, _MOST_NAMED) or 'none'}"
