"""Two-point moments of Pauli strings in a purified state: the raw material of the preconditioner.

With K = √ρ real in the Pauli basis, PK has the real part {P, K}/2 and the imaginary part
[P, K]/2i. Both are carried along together, on a leading axis of length 2.
"""

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.engines.purification.pauli_mps import LEFT_PRODUCT, PauliMPS, product_phases
from hpc_mlehl.engines.purification.trotter import gate_width
from hpc_mlehl.interruption import poll
from hpc_mlehl.operators.pauli import PauliStrings


def string_moments(
    state: PauliMPS, strings: PauliStrings, reach: int, partners: Mask | None = None
) -> Floats:
    """The Gram matrices of {P − ⟨P⟩, K}/2 and of [P, K]/2i.

    They are filled in for the pairs of strings that start at most `reach` sites apart. If there
    are `partners`, only the pairs with one of those need be.
    """
    width = gate_width(strings, len(state.tensors))
    narrow = np.flatnonzero(strings.width <= width)
    grams = _narrow_grams(state, strings[narrow], width, reach)
    if len(narrow) < len(strings):
        narrow_grams, grams = grams, np.zeros((2, len(strings), len(strings)))
        grams[:, narrow[:, None], narrow] = narrow_grams
        for wide in np.flatnonzero(strings.width > width):
            wanted = True if partners is None or partners[wide] else partners
            near = np.flatnonzero((abs(strings.start - strings.start[wide]) <= reach) & wanted)
            near = np.union1d(near, [wide])
            row = _wide_row(state, strings[wide : wide + 1], strings[near])
            grams[:, wide, near] = grams[:, near, wide] = row
    means = state.means(strings)
    for first in range(0, len(means), 64):  # in strips, to touch little but the band
        rows = slice(first, first + 64)
        ends = strings.start[rows][[0, -1]] + [-reach, reach + 1]
        columns = slice(*np.searchsorted(strings.start, ends))
        grams[0, rows, columns] -= means[rows, None] * means[columns]
    return grams


def _narrow_grams(state: PauliMPS, strings: PauliStrings, width: int, reach: int) -> Floats:
    """One pass to the right, carrying every string until it is out of reach.

    A string whose window began d sites ago has had d of its sites contracted with the bra. It
    meets the strings of the current window with their last d sites contracted.
    """
    windows = len(state.tensors) - width + 1
    first = np.minimum(strings.start, windows - 1)
    index = strings.index_within(first, width)
    bounds = np.searchsorted(first, np.arange(windows + 1))
    grams = np.zeros((2, len(strings), len(strings)))
    reach = max(reach, width)
    # carried[d] began d sites ago; the last entry holds all the older ones together.
    carried: list[Floats] = []
    for site in range(windows):
        poll()
        columns = slice(bounds[site], bounds[site + 1])
        carried.insert(0, _multiplied(state.block(site, width, dressed=True), index[columns]))
        if len(carried) > width + 1:
            older = carried.pop()
            merged = np.concatenate([older, carried[-1]], axis=1)
            wanted = bounds[site - width + 1] - bounds[max(site - reach, 0)]
            carried[-1] = merged[:, merged.shape[1] - wanted :]
        current = _multiplied(state.block(site, width), index[columns])
        for age, earlier in enumerate(carried):
            if age:
                current = _contract_last(current, state.tensors[site + width - age])
            end = bounds[site - age + 1]
            rows = slice(end - earlier.shape[1], end)
            block = _flat(earlier) @ _flat(current).swapaxes(1, 2)
            grams[:, rows, columns] = block
            grams[:, columns, rows] = block.swapaxes(1, 2)
        carried = [_contract_first(stack, state.tensors[site]) for stack in carried]
    return grams


def _multiplied(block: Floats, index: Ints) -> Floats:
    """P·block for each string, with the axes (part, string, left, letters, right)."""
    left, letters, right = block.shape
    phases = product_phases(letters.bit_length() // 2)[index]
    # Each phase is ±1 or ±i, so every entry is one of the block's, its negative, or zero.
    choices = np.concatenate([np.zeros_like(block), block, -block], axis=1).reshape(-1, right)
    signs = np.array([phases.real, phases.imag]).astype(np.int64) % 3
    picks = letters * signs + (index[:, None] ^ np.arange(letters))
    rows = picks[:, :, None] + 3 * letters * np.arange(left)[:, None]
    return np.asarray(choices.take(rows, axis=0))


def _contract_first(stack: Floats, tensor: Floats) -> Floats:
    _, count, left, letters, right = stack.shape
    bond = tensor.shape[2]
    if letters == 1:  # past the string's window the ket is the plain state
        stack, letters, right = stack.reshape(-1, left) @ tensor.reshape(left, -1), 4, bond
    product = tensor.reshape(-1, bond).T @ stack.reshape(2 * count, 4 * left, letters // 4 * right)
    return product.reshape(2, count, bond, letters // 4, right)


def _contract_last(stack: Floats, tensor: Floats) -> Floats:
    _, count, left, letters, right = stack.shape
    product = stack.reshape(-1, 4 * right) @ tensor.reshape(len(tensor), -1).T
    return product.reshape(2, count, left, letters // 4, len(tensor))


def _flat(stack: Floats) -> Floats:
    _, count, left, letters, right = stack.shape
    return stack.reshape(2, count, left * letters * right)


def _wide_row(state: PauliMPS, wide: PauliStrings, others: PauliStrings) -> Floats:
    sites = np.arange(others.start.min(), others.stop.max())
    product, letters = LEFT_PRODUCT[wide.letters_on(sites)[0]], others.letters_on(sites)
    same_side = state.sandwich(int(sites[0]), product, letters)
    opposite_sides = state.sandwich(int(sites[0]), product.conj(), letters)
    return np.array([(same_side + opposite_sides) / 2, (same_side - opposite_sides) / 2])
