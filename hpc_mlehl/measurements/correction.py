"""Means corrected for readout errors, with the covariance that follows.

Misreading acts on each letter of a Pauli string as σ → contrast · σ + offset, and its inverse has
the same form. So a true mean is a linear combination of the recorded means of the string and of
its substrings, and the cost does not depend on the number of shots.

    means → c + W · means,    covariance → W · covariance · Wᵀ + J Jᵀ

W is sparse, (operators, operators). J, (operators, 2 · sites), carries the errors of the calibrated
rates into the means, to first order.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.errors import InputError, first_few
from hpc_mlehl.measurements import noise
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.measurements.readout import Readout
from hpc_mlehl.operators import spectra
from hpc_mlehl.operators.dependence import independent_expansion
from hpc_mlehl.operators.pauli import PauliStrings
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import shown

_MOST_LETTERS = 14  # a string has 2^letters substrings
_NAMED_OPERATORS = 8
_IMPLAUSIBLE = 5.0  # standard errors past the end of a spectrum
_ROUNDING = 1e-9  # of an operator's norm


def misread(operators: Operators, readout: Readout) -> Operators:
    """The operators whose true means a device with these rates records for the given ones."""
    return _substituted(operators, readout, readout.contrast, readout.offset)


def undoing(operators: Operators, readout: Readout) -> Operators:
    """The operators whose recorded means are the true means of the given ones."""
    scale = 1 / readout.contrast
    return _substituted(operators, readout, scale, -readout.offset * scale)


def with_substrings(operators: Operators) -> Operators:
    """Operators that hold every substring of these: all that `undoing` can need."""
    strings = Operators.of_strings(operators.strings, operators.arrangement)
    return misread(strings, Readout(np.zeros(1, np.int64), np.zeros(1), np.full(1, 0.5)))


def expressed_in(known: Operators, wanted: Operators) -> tuple[csr_array, Mask]:
    """The weights of the known operators in each wanted one, and which they do not span."""
    both, count = known.followed_by(wanted), len(known)
    if known.factors.nnz > count:
        expansion = independent_expansion(both)[1][count:]
        return expansion[:, :count], np.diff(expansion[:, count:].indptr) > 0
    # Single strings need no elimination, which is slow on a long chain.
    own, factors = both.factors[:count], both.factors[count:]
    own.data = 1 / own.data
    weights = csr_array(factors @ own.T)
    return weights, np.diff(weights.indptr) < np.diff(factors.indptr)


def corrected(data: Measurements, readout: Readout) -> Measurements:
    """The data as a perfect readout would have given them, and noisier for it."""
    readout, operators = readout.on(data.operators.sites_in_use), data.operators
    if (readout.contrast == 1).all() and readout.shots is None:
        return replace(data, readout=readout)
    if data.outcomes is not None:
        require_one_basis_each(data)
    wanted = undoing(operators, readout)
    weights, lacking = expressed_in(operators, wanted)
    if lacking.any():
        raise InputError(_what_is_lacking(data, wanted, np.flatnonzero(lacking)))
    means = wanted.constants + weights @ (data.means - operators.constants)
    covariance, notes = noise.covariance(data).of_sums(weights), data.notes
    if readout.shots is not None:
        slopes, complete = _calibration_slopes(data, readout)
        covariance = covariance.plus(slopes @ slopes.T)
        if not complete:
            notes += (
                "the error bars leave out how unequal the two readout rates may be, since not "
                "every part of each operator was measured",
            )
    data = replace(data, means=means, outcomes=None, readout=readout, notes=notes)
    return noise.with_covariance(data, covariance)


def within_spectra(data: Measurements) -> Measurements:
    """With estimates that overshoot the end of their operator's spectrum put back on it."""
    means = np.clip(data.means, *spectra.extremes(data.operators).T)
    errors = np.zeros(len(data)) if data.stderr is None else data.stderr
    excess = abs(means - data.means) - _IMPLAUSIBLE * errors - _ROUNDING * data.operators.norms
    notes, worst = data.notes, int(excess.argmax())
    if excess[worst] > 0:
        advice = "; are the --readout rates too high, or the data corrected already?"
        notes += (
            f"the mean of {shown(data.labels[worst])} comes out as {data.means[worst]:.6g}, "
            f"further outside its spectrum than noise explains{advice if data.readout else ''}",
        )
    return replace(data, means=means, notes=notes)


def _substituted(operators: Operators, readout: Readout, scale: Floats, shift: Floats) -> Operators:
    """With every letter σ replaced by scale · σ + shift, as `readout` lists these by site."""
    letters, sites = operators.letters_and_sites()
    rows = readout.rows_of(sites)
    scales, shifts = np.where(letters, scale[rows], 1.0), np.where(letters, shift[rows], 0.0)
    if np.count_nonzero(shifts, axis=1).max() > _MOST_LETTERS:
        raise InputError(f"unequal --readout rates take products of up to {_MOST_LETTERS} sites")
    owners, factors = np.arange(len(letters)), np.ones(len(letters))
    dropped = np.zeros_like(owners)
    for place, (here, there) in enumerate(zip(scales.T, shifts.T, strict=True)):
        split = np.flatnonzero(there[owners])
        factors = np.append(factors * here[owners], factors[split] * there[owners[split]])
        dropped = np.append(dropped, dropped[split] | 1 << place)
        owners = np.append(owners, owners[split])
    strings = _sums(operators, owners, owners, dropped, factors, len(letters))
    sums = strings.combined(operators.factors)
    return replace(sums, constants=sums.constants + operators.constants)


def _sums(
    like: Operators, owners: Ints, originals: Ints, dropped: Ints, factors: Floats, count: int
) -> Operators:
    """As `Operators.from_terms`, for substrings: bit j of `dropped` takes letter j out."""
    letters, positions = like.strings.compact()
    letters = letters[originals] * (~dropped[:, None] >> np.arange(letters.shape[1]) & 1)
    acting = letters.any(axis=1)
    constants = np.bincount(owners[~acting], factors[~acting], count).astype(float)
    strings = PauliStrings.of_rows(letters[acting], positions[originals[acting]])
    owners, factors = owners[acting], factors[acting]
    return Operators.from_terms(owners, strings, factors, constants, like.arrangement)


def _calibration_slopes(data: Measurements, readout: Readout) -> tuple[csr_array, bool]:
    """`Readout.slopes` for the operators, and whether the data hold all that those depend on."""
    operators, strings = data.operators, data.operators.strings
    factors = operators.factors
    recorded = factors.T @ np.atleast_1d(
        spsolve((factors @ factors.T).tocsc(), data.means - operators.constants)
    )
    measured = Operators.of_strings(strings, operators.arrangement)
    letters, sites = operators.letters_and_sites()
    owners, places = np.nonzero(letters)
    dropped, count = np.append(np.zeros_like(places), 1 << places), 2 * len(owners)
    parts = _sums(operators, np.arange(count), np.tile(owners, 2), dropped, np.ones(count), count)
    parts = undoing(parts, readout)
    weights, lacking = expressed_in(measured, parts)
    whole, without = np.split(parts.constants + weights @ recorded, 2)
    slopes = readout.slopes(owners, sites[owners, places], whole, without, len(strings))
    return csr_array(factors @ slopes), not lacking.any()


def require_one_basis_each(data: Measurements) -> None:
    for rows, composite in spectra.composites(data.operators):
        letters = composite.strings.letters_on(composite.support)
        if ((letters > 0) & (letters != letters.max(axis=0))).any():
            raise InputError(
                f"{data.place(rows[0])}: the outcomes of {shown(data.labels[rows[0]])} do not come "
                "from reading one bit on each site, so --readout cannot correct their counts"
            )


def _what_is_lacking(data: Measurements, wanted: Operators, rows: Ints) -> str:
    needed = Operators.of_strings(wanted.take(rows).strings, wanted.arrangement)
    missing = np.flatnonzero(expressed_in(data.operators, needed)[1])
    names = first_few(needed.take(missing).string_labels(), _NAMED_OPERATORS)
    return (
        f"{data.place(rows[0])}: these --readout rates mix other operators into "
        f"{shown(data.labels[rows[0]])}. The correction needs the means of {names}, which "
        "are missing; add them, or give the raw shots"
    )
