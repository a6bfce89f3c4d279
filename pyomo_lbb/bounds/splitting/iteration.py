"""Halpern-averaged Peaceman-Rachford steps, with restarts that rebalance the step size."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_lbb.bounds.splitting.lifting import Lifting
from pyomo_lbb.bounds.splitting.steps import PlainStep, SemidefiniteStep, aligned_zeros
from pyomo_lbb.proof.certificate import Certificate
from pyomo_lbb.support.arrays import Array

#: An epoch ends once it holds this share of all steps, or its residual has fallen enough.
_EPOCH_SHARE = 0.36
_SUFFICIENT_DECAY, _NECESSARY_DECAY = 0.2, 0.8
#: Steps between two looks at the iterate, each of which costs about two steps.
_LEAST_STEPS, _MOST_STEPS = 10, 40
#: The step size leans this far towards the dual, which is what proves the bound.
_DUAL_BIAS = 1.4
_MAX_RESCALING = 5.0
#: Half of Halpern's pull is faster at first. An LP needs all later, or without equalities.
_WEAK_PULL, _WEAK_STEPS = 0.5, 250
#: With equalities, the restarts raise the first step size by about this much anyway.
_FIRST_RESCALING = 10


@dataclass(frozen=True)
class Estimate:
    """The optimum is at most ``value + |S* - S| |W1 - W2|``, with ``S*`` the optimal multipliers.

    ``value`` is the Lagrangian at the two projections ``W1`` and ``W2``. ``doubt`` is the second
    term if ``S`` were wrong by its own size or the cost's. ``rounding`` is the noise in ``value``.
    """

    value: float
    doubt: float
    rounding: float


@dataclass(frozen=True)
class Iterate:
    """A primal matrix, the cost minus the multipliers, and a step size, for costs in ``unit``."""

    W: Array
    Z: Array
    sigma: float
    unit: float


class Iteration:
    is_at_noise: bool
    _wants_restart: bool
    _residual: float
    _first_residual: float

    def __init__(
        self,
        lifting: Lifting,
        make_step: Callable[[Lifting, type], PlainStep],
        start: Iterate | None = None,
    ) -> None:
        self.lifting, self._make_step, self.count = lifting, make_step, 0
        self._has_equalities = bool(len(lifting.layout.equalities))
        self._use(np.float32 if lifting.is_well_conditioned else np.float64)
        if start is None:
            z = lifting.subspace.project_vector(1.0 * (np.arange(lifting.layout.order) == 0))
            z *= lifting.one / max(z[0], 1e-12)
            self._anchor[:] = self.step.pack(np.outer(*[z.astype(self.step.dtype)] * 2))
            self.sigma = max(float(z[1:] @ z[1:]), 1.0) / self._cost_norm
            self.sigma *= _FIRST_RESCALING if self._has_equalities else 1
        else:
            self.sigma = start.sigma * lifting.unit / start.unit
            S = self.step.raw_cost - start.Z * (start.unit / lifting.unit)
            self._anchor[:] = self.step.pack(start.W - self.sigma * S)
        self._begin_epoch(math.inf)

    @property
    def is_precise(self) -> bool:
        return self.step.dtype is np.float64

    @property
    def x(self) -> Array:
        return self.step.binaries(self._W)

    @property
    def W(self) -> Array:
        return self.step.unpack(self._W)

    @property
    def X(self) -> Array:
        return self.W[self.lifting.x, self.lifting.x].astype(float)

    def run(self, most: int) -> Estimate:
        """Make up to ``most`` steps. Afterwards the iterate can be read."""
        if self._wants_restart:
            self._restart()
        room = int(_EPOCH_SHARE * self.count) - self._done
        steps = max(min(max(room, _LEAST_STEPS), _MOST_STEPS, most), 1)
        is_early = self._has_equalities and self.count < _WEAK_STEPS
        self.step.pull = _WEAK_PULL if is_early or isinstance(self.step, SemidefiniteStep) else 1.0
        self.step.advance(self._state, self._anchor, self._image, self.sigma, self._done, steps - 1)
        self._done += steps - 1
        self.count += steps
        W, scratch, dot = self.step.entrywise(self._state, self._W), self._scratch, self.step.dot
        moved = np.subtract(self._image, self._state, out=self._moved)
        scaled_S, cost = np.subtract(W, self._state, out=scratch), self.step.cost
        distance, size = math.sqrt(dot(moved, moved)), math.sqrt(dot(W, W))
        value = dot(cost, W) + (dot(cost, moved) - dot(scaled_S, moved) / self.sigma) / 2
        dual_size = math.sqrt(dot(scaled_S, scaled_S)) / self.sigma
        eps = float(np.finfo(self.step.dtype).eps)
        self.is_at_noise = distance <= 40 * eps * (
            size + self.sigma * (dual_size + self._cost_norm)
        )
        residual = distance / math.sqrt(self.sigma)
        self._wants_restart = (
            self._done + 1 >= int(_EPOCH_SHARE * (self.count - self._done - 1))
            or residual <= _SUFFICIENT_DECAY * self._first_residual < math.inf
            or self._residual < residual <= _NECESSARY_DECAY * self._first_residual
        )
        self._residual, unit = residual, self.lifting.unit
        doubt = max(dual_size, self._cost_norm) * distance / 2
        return Estimate(unit * value, unit * doubt, unit * eps * self._raw_norm * size)

    def multipliers(self, *, of_infeasibility: bool = False) -> Certificate:
        """Where the relaxation is infeasible they grow until the costs no longer matter."""
        S = self.step.unpack((self._W - self._state) / self.sigma)
        cost = 0 * self.step.raw_cost if of_infeasibility else self.step.raw_cost
        found = self.lifting.multipliers(cost, S, self.step.factor(self._state, self.sigma))
        return replace(found, infeasible=of_infeasibility)

    def iterate(self) -> Iterate:
        Z = self.step.raw_cost - self.step.unpack((self._W - self._state) / self.sigma)
        W = self.W.astype(np.float32)
        return Iterate(W, Z.astype(np.float32), self.sigma, self.lifting.unit)

    def sharpen(self) -> None:
        """Go on in ``float64``."""
        state = self.step.unpack(self._state)
        self.step.close()
        self._use(np.float64)
        self._anchor[:] = self.step.pack(state)
        self._begin_epoch(self._residual)
        self.step.entrywise(self._state, self._W)

    def _use(self, dtype: type) -> None:
        self.step = step = self._make_step(self.lifting, dtype)
        buffers = aligned_zeros((6, *step.cost.shape), dtype)
        self._state, self._anchor, self._image, self._W, self._moved, self._scratch = buffers
        self._raw_norm = float(np.linalg.norm(step.raw_cost))
        self._cost_norm = (
            max(math.sqrt(step.dot(step.cost, step.cost)), 1e-6 * self._raw_norm) or 1.0
        )

    def _begin_epoch(self, residual: float) -> None:
        self._state[:] = self._anchor
        self._done, self._wants_restart, self.is_at_noise = 0, False, False
        self._first_residual = self._residual = residual

    def _restart(self) -> None:
        """Anchor at the image, with the step size that balances primal and dual movement."""
        W = self.step.entrywise(self._image, self._W)
        primal = np.subtract(W, self.step.entrywise(self._anchor, self._moved), out=self._moved)
        dual = np.subtract(self._image, self._anchor, out=self._scratch)
        dual -= primal
        moves = self.step.dot(primal, primal), self.step.dot(dual, dual)
        ratio = 1.0
        if not self.is_at_noise and max(moves) > 0:
            ratio = _DUAL_BIAS * math.sqrt(moves[0] / moves[1]) if moves[1] else math.inf
            ratio = min(max(ratio, 1 / _MAX_RESCALING), _MAX_RESCALING)
        self.sigma *= ratio
        np.subtract(self._image, W, out=self._anchor)
        self._anchor *= ratio
        self._anchor += W
        self._begin_epoch(self._residual)
