"""Exact marginals and samples of two-state variables with the weight p(s) ∝ exp Σ f(s on a scope).

Variable elimination (bucket elimination): each variable in turn is summed out of the factors that
hold it, which leaves one factor on its neighbours and the conditional p(variable | neighbours).
Read backwards, the conditionals multiply to the marginals, or draw independent samples. The cost is
Σ 2^width over the steps, so it is linear in the length of a strip.

A table has one axis of length 2 for each variable of its scope, and scopes are rising.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from hpc_mlehl.arrays import Bytes, Floats, Mask, Tensor
from hpc_mlehl.errors import InputError
from hpc_mlehl.interruption import poll

Scope = tuple[int, ...]
Factor = tuple[Scope, Floats]
Graph = dict[int, set[int]]

MAX_WIDTH = 22  # neighbours of a variable when it is summed out
_MOST_KEPT = 2**25  # numbers in all conditionals; any more are computed twice rather than kept


class Draws:
    """The variables' states in `count` draws, held eight to a byte."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._packed: dict[int, Bytes] = {}

    def add(self, variable: int, states: Mask) -> None:
        self._packed[variable] = np.packbits(states)

    def places(self, scope: Scope) -> Tensor:
        """Each draw's place in a flattened table on this scope."""
        places = np.zeros(self.count, dtype=np.min_scalar_type(2 ** len(scope) - 1))
        for variable in scope:
            places += places
            places += np.unpackbits(self._packed[variable], count=self.count)
        return places


class Elimination:
    """The cheapest of a few orders in which to sum out the variables of these scopes."""

    def __init__(self, scopes: Iterable[Scope]) -> None:
        self._scopes = sorted(set(scopes) - {()})
        graph: Graph = {variable: set() for scope in self._scopes for variable in scope}
        for scope in self._scopes:
            for a, b in combinations(scope, 2):
                graph[a].add(b)
                graph[b].add(a)
        plans = []
        for ordering in (sorted, _by_fronts, _by_minimum_degree):
            shrinking = {variable: set(others) for variable, others in graph.items()}
            if (plan := _cliques(shrinking, ordering(shrinking))) is not None:
                plans.append(plan)
        if not plans:
            raise InputError(
                f"this lattice is too wide to be summed exactly: more than {MAX_WIDTH} spins would "
                "be held at once. It may have any length; narrow it, or open its boundaries"
            )
        self._cliques = min(plans, key=_cost)  # by variable, in the order of elimination
        self._step = {variable: step for step, variable in enumerate(self._cliques)}

    def marginals(self, factors: Sequence[Factor]) -> dict[Scope, Floats]:
        """The distribution on each of the scopes."""
        separators = [_without(clique, variable) for variable, clique in self._cliques.items()]
        wanted = defaultdict(list)
        for scope in {*self._scopes, *separators} - {()}:
            wanted[self._first(scope)].append(scope)
        asked, users = set(self._scopes), dict.fromkeys(separators, 0)
        for separator in separators:
            users[separator] += 1
        found: dict[Scope, Floats] = {(): np.ones(())}
        for variable, conditional in self._conditionals(factors):
            clique, separator = self._cliques[variable], separators[self._step[variable]]
            joint = conditional * spread(found[separator], separator, clique)
            users[separator] -= 1
            if not users[separator] and separator not in asked:
                del found[separator]
            for scope in wanted[variable]:
                table = joint
                for axis in (k for k, other in enumerate(clique) if other not in scope):
                    table = table.sum(axis, keepdims=True)  # far faster than all axes at once
                found[scope] = table.reshape((2,) * len(scope))
        return found | {(): np.ones(())}

    @property
    def cost(self) -> int:
        """The numbers in all conditionals."""
        return _cost(self._cliques)

    def samples(
        self, factors: Sequence[Factor], counts: Sequence[int], rngs: Sequence[np.random.Generator]
    ) -> list[Draws]:
        """So many independent draws from each generator, all in one pass over the conditionals."""
        batches = [Draws(count) for count in counts]
        for variable, conditional in self._conditionals(factors):
            clique = self._cliques[variable]
            chances = conditional.take(1, axis=clique.index(variable)).ravel()
            separator = _without(clique, variable)
            for draws, rng in zip(batches, rngs, strict=True):
                poll()
                draws.add(variable, rng.random(draws.count) < chances.take(draws.places(separator)))
        return batches

    def _first(self, scope: Scope) -> int:
        return min(scope, key=self._step.__getitem__)

    def _conditionals(self, factors: Sequence[Factor]) -> Iterator[tuple[int, Floats]]:
        """Each variable with its conditional on its clique, the last to be summed out first."""
        own = defaultdict(list)
        for factor in factors:
            if factor[0]:
                own[self._first(factor[0])].append(factor)
        messages: dict[int, list[Factor]] = {}

        def sum_out(variable: int) -> Floats:
            poll()
            clique = self._cliques[variable]
            logs = np.zeros((1,) * len(clique))
            for scope, table in own[variable] + messages.pop(variable, []):
                logs = logs + spread(table, scope, clique)
            logs, axis = np.broadcast_to(logs, (2,) * len(clique)), clique.index(variable)
            total = np.logaddexp(*np.moveaxis(logs, axis, 0))
            if separator := _without(clique, variable):
                parent = self._first(separator)
                messages[parent] = [*messages.get(parent, []), (separator, total - total.max())]
            return np.asarray(np.exp(logs - np.expand_dims(total, axis)))

        # Checkpoints every √n steps keep the memory at that of 2√n tables.
        order = list(self._cliques)
        size = len(order) + 1 if _cost(self._cliques) <= _MOST_KEPT else math.isqrt(len(order))
        blocks, checkpoints = [order[k : k + size] for k in range(0, len(order), size)], []
        for block in blocks:
            checkpoints.append(dict(messages))
            for variable in block if block is not blocks[-1] else ():
                sum_out(variable)
        for block in reversed(blocks):
            messages = checkpoints.pop()
            yield from reversed([(variable, sum_out(variable)) for variable in block])


def spread(table: Floats, scope: Scope, onto: Scope) -> Floats:
    """A table shaped to broadcast over a larger scope. Its further axes stay at the end."""
    shape = tuple(2 if variable in scope else 1 for variable in onto)
    return table.reshape(shape + table.shape[len(scope) :])


def _without(scope: Scope, variable: int) -> Scope:
    return tuple(other for other in scope if other != variable)


def _cost(cliques: dict[int, Scope]) -> int:
    return sum(1 << len(clique) for clique in cliques.values())


def _cliques(graph: Graph, order: Iterable[int]) -> dict[int, Scope] | None:
    """Each variable with its neighbours when it is removed from the graph, unless too many."""
    cliques = {}
    for variable in order:
        if len(others := graph.pop(variable)) > MAX_WIDTH:
            return None
        cliques[variable] = tuple(sorted({variable, *others}))
        for other in others:
            graph[other] |= others
            graph[other] -= {other, variable}
    return cliques


def _by_fronts(graph: Graph) -> list[int]:
    """Reverse Cuthill–McKee: a front that moves along a strip, however that is numbered."""
    variables = sorted(graph)
    if not (pairs := [(a, b) for a in variables for b in graph[a]]):
        return variables
    rows, columns = np.searchsorted(variables, pairs).T
    matrix = csr_array((np.ones(len(pairs)), (rows, columns)), shape=(len(variables),) * 2)
    return [variables[k] for k in reverse_cuthill_mckee(matrix, symmetric_mode=True)]


def _by_minimum_degree(graph: Graph) -> Iterator[int]:
    """Suits trees and sparse lattices. The caller removes each variable before the next."""
    heap = sorted((len(others), variable) for variable, others in graph.items())
    while heap:
        degree, variable = heapq.heappop(heap)
        if variable in graph and len(others := graph[variable]) == degree:
            yield variable
            for other in others:
                heapq.heappush(heap, (len(graph[other]), other))
