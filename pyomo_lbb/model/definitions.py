"""How the variables that a reduction added follow from those that the user wrote."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_lbb.support.arrays import Array

#: In place of a member of an ordered set: one that is fixed at zero, and one fixed elsewhere.
FIXED_AT_ZERO, FIXED_NONZERO = -1, -2
#: The kinds of definitions that write an integer in binaries.
BITS = "bits", "signed bits"
#: A polynomial: for each term, its factors in rising order with repeats for powers, and its weight.
Terms = dict[tuple[int, ...], float]


@dataclass(frozen=True)
class Definition:
    """The new ``variables``, in terms of earlier ones.

    =============  ===================  ======================================================
    kind           sources              meaning
    =============  ===================  ======================================================
    bits           one integer          it is ``parameter`` plus bit k times ``2**k``
    signed bits    one integer          the bits of ``parameter`` times it, or 0 if that is less
    products       a pair for each one  each is the product of its pair
    open products  the same             the same, but the rows only bound it
    windows        an ordered set       only ``parameter`` members from number k on are nonzero
    nonzero        one for each         whether that is not 0
    max, argmax    those of arguments   the greatest argument, and which one it is
    ratio, step    the same             the first over the second, and whether it is at least 0
    equal          the same             its one argument
    =============  ===================  ======================================================
    """

    kind: str
    variables: Array
    sources: Array
    parameter: float = 0
    #: Polynomials, whose factors are places in ``sources``.
    arguments: tuple[Terms, ...] = ()

    @classmethod
    def of_polynomials(
        cls, kind: str, variables: list[int], arguments: Sequence[Terms]
    ) -> "Definition":
        sources = sorted({j for terms in arguments for key in terms for j in key})
        place = {j: k for k, j in enumerate(sources)}
        own = (
            {tuple(map(place.__getitem__, key)): c for key, c in terms.items()}
            for terms in arguments
        )
        return cls(kind, np.array(variables), np.array(sources, int), 0, tuple(own))

    def renumbered(self, position: Array) -> "Definition":
        sources = np.where(self.sources < 0, self.sources, position[self.sources.clip(0)])
        return replace(self, variables=position[self.variables], sources=sources)

    def fill_in(self, point: Array) -> None:
        if self.kind in BITS:
            number = np.round(point[self.sources[0]])
            is_signed = self.kind == "signed bits"
            number = max(number * self.parameter, 0) if is_signed else number - self.parameter
            point[self.variables] = number // 2.0 ** np.arange(len(self.variables)) % 2
        elif self.kind == "products":
            for variable, (i, j) in zip(self.variables.tolist(), self.sources.tolist()):
                point[variable] = point[i] * point[j]
        elif self.kind == "open products":
            point[self.variables] = point[self.sources].prod(axis=1)
        elif self.kind == "nonzero":
            point[self.variables] = np.abs(point[self.sources]) > 1e-9
        elif self.arguments:
            point[self.variables] = self._function_at(point[self.sources].tolist())
        else:
            sizes = np.where(
                self.sources < 0, self.sources == FIXED_NONZERO, np.abs(point[self.sources.clip(0)])
            )
            covered = np.convolve(sizes, np.ones(int(self.parameter)), "valid")
            point[self.variables] = np.arange(len(covered)) == covered.argmax()

    def _function_at(self, values: list[float]) -> Any:
        found = [
            math.fsum(c * math.prod(values[j] for j in key) for key, c in terms.items())
            for terms in self.arguments
        ]
        if self.kind == "ratio":
            return found[0] / found[1] if found[1] else math.nan
        if self.kind == "argmax":
            return np.arange(len(found)) == np.argmax(found)
        return found[0] > -0.5 if self.kind == "step" else max(found)


def sources_of(definitions: Sequence[Definition]) -> Iterator[tuple[int, tuple[int, ...]]]:
    """Each new variable, with the user's variables that it stands for."""
    found: dict[int, tuple[int, ...]] = {}
    for definition in definitions:
        for k, variable in enumerate(definition.variables.tolist()):
            is_own = definition.kind in ("products", "open products", "nonzero")
            direct = np.ravel(definition.sources[k]) if is_own else definition.sources
            if definition.kind == "windows":
                direct = direct[k : k + int(definition.parameter)]
            roots = (root for j in direct.tolist() if j >= 0 for root in found.get(j, (j,)))
            found[variable] = tuple(dict.fromkeys(roots))
            yield variable, found[variable]
