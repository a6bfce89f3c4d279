"""How the variables that a reduction added follow from those that the user wrote."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_lbb.support.arrays import Array

#: In place of a member of an ordered set: one that is fixed at zero, and one fixed elsewhere.
FIXED_AT_ZERO, FIXED_NONZERO = -1, -2


@dataclass(frozen=True)
class Definition:
    """The new ``variables``, in terms of earlier ones.

    ========  =======================  ==========================================================
    kind      sources                  meaning
    ========  =======================  ==========================================================
    bits      one integer              it is ``parameter`` plus bit k times ``2**k``
    products  a pair for each one      each is the product of its pair
    windows   an ordered set           only ``parameter`` members from number k on may be nonzero
    ========  =======================  ==========================================================
    """

    kind: str
    variables: Array
    sources: Array
    parameter: float = 0

    def renumbered(self, position: Array) -> "Definition":
        sources = np.where(self.sources < 0, self.sources, position[self.sources.clip(0)])
        return replace(self, variables=position[self.variables], sources=sources)

    def fill_in(self, point: Array) -> None:
        if self.kind == "bits":
            number = np.round(point[self.sources[0]] - self.parameter)
            point[self.variables] = number // 2.0 ** np.arange(len(self.variables)) % 2
        elif self.kind == "products":
            for variable, (i, j) in zip(self.variables.tolist(), self.sources.tolist()):
                point[variable] = point[i] * point[j]
        else:
            sizes = np.where(
                self.sources < 0, self.sources == FIXED_NONZERO, np.abs(point[self.sources.clip(0)])
            )
            covered = np.convolve(sizes, np.ones(int(self.parameter)), "valid")
            point[self.variables] = np.arange(len(covered)) == covered.argmax()


def sources_of(definitions: Sequence[Definition]) -> Iterator[tuple[int, tuple[int, ...]]]:
    """Each new variable, with the user's variables that it stands for."""
    found: dict[int, tuple[int, ...]] = {}
    for definition in definitions:
        for k, variable in enumerate(definition.variables.tolist()):
            direct = definition.sources[k] if definition.kind == "products" else definition.sources
            if definition.kind == "windows":
                direct = direct[k : k + int(definition.parameter)]
            roots = (root for j in direct.tolist() if j >= 0 for root in found.get(j, (j,)))
            found[variable] = tuple(dict.fromkeys(roots))
            yield variable, found[variable]
