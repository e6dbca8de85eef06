"""One mean from several rows of an operator, and within that operator's spectrum.

Independent runs r are averaged with the weights w_r ∝ 1/stderr_r², or else ∝ shots_r:

    mean = Σ w_r mean_r,    stderr² = Σ (w_r stderr_r)²

A χ² test, Bonferroni-corrected for the number of operators, refuses runs that disagree.
`ends` has the shape (operators, 2): the lowest and the highest eigenvalue.
"""

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.errors import more
from hpc_mlehl.measurements.formats.tables import Table
from hpc_mlehl.measurements.noise import largest_variance
from hpc_mlehl.operators.text import shown

# Relative to the width of the spectrum.
DOUBLE_ROUNDING = 1e-12
SINGLE_ROUNDING = 1e-6

_FALSE_ALARM = 1e-6  # the chance that a file of honest repeats is refused


def pooled(
    table: Table,
    term_of: Ints,
    means: Floats,
    shots: Floats | None,
    stderr: Floats | None,
    ends: Floats,
) -> tuple[Floats, Floats | None, Floats | None]:
    """Each term's mean, shots and standard error. Rows that plainly disagree are refused."""
    from scipy.special import chdtri

    weights = np.ones(len(means)) if shots is None else shots
    if stderr is not None:
        # An error of zero, from shots that all agreed, must not take all the weight.
        has_zero = np.bincount(term_of, stderr == 0)[term_of] > 0
        weights = np.where(has_zero, weights, np.where(has_zero, 1, stderr) ** -2.0)
    weights = weights / np.bincount(term_of, weights)[term_of]
    mean = np.bincount(term_of, weights * means).astype(float)
    widths = (ends[:, 1] - ends[:, 0])[term_of]
    variances = np.zeros(len(means))
    if shots is not None:
        variances = (largest_variance(mean, ends)[term_of] + widths**2 / shots) / shots
    if stderr is not None:
        fallback = variances if shots is not None else np.bincount(term_of, stderr**2)[term_of]
        variances = np.where(stderr > 0, stderr**2, fallback)
    misfits = (means - mean[term_of]) ** 2 / (variances + (SINGLE_ROUNDING * widths) ** 2)
    freedom = np.bincount(term_of) - 1
    limits = chdtri(np.maximum(freedom, 1), _FALSE_ALARM / max(int(np.count_nonzero(freedom)), 1))
    for term in np.flatnonzero(np.bincount(term_of, misfits) > limits)[:1]:
        rows = np.flatnonzero(term_of == term)
        first, row = sorted(rows[[means[rows].argmin(), means[rows].argmax()]].tolist())
        labels = table.columns["operator"]
        cause = (
            "by far more than their errors. Keep the rows of one state only"
            if variances[rows].any()
            else "and no errors tell how to weigh them. Give 'shots' or 'stderr', or leave one out"
        )
        raise table.error(
            row,
            f"the operator {shown(labels[row])} is a duplicate of {shown(labels[first])} "
            f"({table.unit} {table.lines[first]}), but their means disagree "
            f"({means[row]:.6g} and {means[first]:.6g}, on one scale) {cause}",
        )
    total = None if shots is None else np.bincount(term_of, shots).astype(float)
    error = None if stderr is None else np.sqrt(np.bincount(term_of, (weights * stderr) ** 2))
    return mean, total, error


def note_on(table: Table, group_of: Ints, action: str) -> str:
    """Names the first row that repeats an earlier one of its group."""
    _, firsts, group_of = np.unique(group_of, return_index=True, return_inverse=True)
    rows = np.flatnonzero(firsts[group_of] != np.arange(len(table)))
    others = more(len(rows), ", and {} more rows repeat others")
    return (
        f"{table.place(rows[0])}: {shown(table.columns['operator'][rows[0]])} repeats "
        f"{table.unit} {table.lines[firsts[group_of[rows[0]]]]}{others}; {action}."
    )


def clipped(table: Table, means: Floats, ends: Floats) -> tuple[Floats, tuple[str, ...]]:
    """The means within the `ends` of their spectra, and a note if that moves any."""
    inside = np.clip(means, *ends.T)
    rows = np.flatnonzero(abs(means - inside) > DOUBLE_ROUNDING * (ends[:, 1] - ends[:, 0]))
    others = more(len(rows), ", as are {} more")
    return inside, tuple(
        f"{table.place(row)}: the mean {means[row]:.9g} of {shown(table.columns['operator'][row])} "
        f"lies outside its spectrum and is clipped to {inside[row]:.6g}{others}."
        for row in rows[:1]
    )
