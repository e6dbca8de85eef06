"""Spectral projectors as affine functions of a few operators: P = q₀ + V·features.

An operator O with the eigenvalues λ has the projectors P_λ. Let q₀(λ) = Tr P_λ / Tr 1, the chance
of λ at infinite temperature, and let f_1, f_2, … be functions with mean 0 that are orthonormal
under q₀, where f_1(O) is O made traceless and of norm 1. Then

    P_λ = q₀(λ) · (1 + Σ_k f_k(λ) f_k(O))

so the features are the f_k(O), and V[λ, k] = q₀(λ) f_k(λ), of the shape (outcomes, features).
"""

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints, owners_of
from hpc_mlehl.operators import spectra
from hpc_mlehl.operators.pauli import PauliStrings
from hpc_mlehl.operators.table import Operators


def spectral_features(
    operators: Operators, offsets: Ints, outcomes: Floats
) -> tuple[Operators, Floats, csr_array]:
    """The features, q₀ and V, for outcomes given as ragged rows.

    The features are the operators themselves, normalised, followed by further orthonormal
    functions of those that have more than two outcomes.
    """
    operator_of = owners_of(offsets)
    scaled = (outcomes - operators.constants[operator_of]) / operators.norms[operator_of]
    low, high = scaled[offsets[:-1]], scaled[offsets[1:] - 1]
    slopes = np.sign(scaled) / (high - low)[operator_of]
    uniform = slopes * -(low[operator_of] + high[operator_of] - scaled)
    entries = [(np.arange(len(scaled)), operator_of, slopes)]
    features = operators.normalised()

    many = np.flatnonzero(np.diff(offsets) > 2)
    terms: list[tuple[Ints, Floats]] = []  # feature, factor
    parts: list[PauliStrings] = []
    count = 0
    for group, composite in spectra.composites(operators.take(many)):
        rows = many[group]
        values, spaces = composite.eigenspaces
        shares = np.array([space.shape[1] / len(space) for space in spaces])
        own = offsets[rows][:, None] + np.arange(len(values))
        uniform[own], slopes[own] = shares, shares * scaled[own]
        seeds = np.sqrt(shares)[:, None] * np.column_stack([np.ones(len(values)), values])
        functions = np.linalg.qr(seeds, mode="complete")[0].T[2:] / np.sqrt(shares)
        for function in functions:
            strings, factors = composite.function(function)
            new = count + np.arange(len(rows))
            count += len(rows)
            starts = (operators.start[rows][:, None] + strings.start).ravel()
            parts.append(strings[np.tile(np.arange(len(strings)), len(rows))].moved_to(starts))
            terms.append((np.repeat(new, len(factors)), np.tile(factors, len(rows))))
            columns = np.repeat(len(operators) + new, len(values))
            entries.append((own.ravel(), columns, np.tile(shares * function, len(rows))))
    if terms:
        owners, factors = map(np.concatenate, zip(*terms, strict=True))
        strings, constants = PauliStrings.joined(parts), np.zeros(count)
        extra = Operators.from_terms(owners, strings, factors, constants, operators.arrangement)
        features = features.followed_by(extra)
    outcome, feature, slope = map(np.concatenate, zip(*entries, strict=True))
    return features, uniform, csr_array((slope, (outcome, feature)))
