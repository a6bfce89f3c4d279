"""``SolverFactory('lbb')``, for Pyomo's new and legacy interfaces."""

import datetime
import inspect
import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.config import (
    Bool,
    ConfigValue,
    In,
    PositiveFloat,
    PositiveInt,
    document_kwargs_from_configdict,
)
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import (
    NoDualsError,
    NoFeasibleSolutionError,
    NoOptimalSolutionError,
    NoReducedCostsError,
    NoSolutionError,
)
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import SolverStatus

from pyomo_lbb.methods import SOLVE_ENGINES
from pyomo_lbb.plugins.options import configured

CONFIG = BranchAndBoundConfig()
CONFIG.declare("warmstart", ConfigValue(False, Bool, "Start from the variables' present values."))
CONFIG.declare(
    "engine",
    ConfigValue("auto", In(SOLVE_ENGINES), "``auto``, ``branch_and_bound`` or ``highs``."),
)
CONFIG.declare("max_nodes", ConfigValue(None, PositiveInt, "The most nodes."))
CONFIG.declare(
    "max_memory",
    ConfigValue(None, PositiveFloat, "Refuse a run whose estimated bytes exceed this."),
)
CONFIG.declare(
    "max_node_memory", ConfigValue(1e9, PositiveFloat, "The cap on the bytes of open nodes.")
)

_CONDITIONS = {
    "optimal": TerminationCondition.convergenceCriteriaSatisfied,
    "infeasible": TerminationCondition.provenInfeasible,
    "unbounded": TerminationCondition.unbounded,
    "time_limit": TerminationCondition.maxTimeLimit,
    "iteration_limit": TerminationCondition.iterationLimit,
    "memory_limit": TerminationCondition.interrupted,
    "interrupted": TerminationCondition.interrupted,
    "stalled": TerminationCondition.unknown,
}
_PASSED_ON = ("rel_gap", "engine", "max_nodes", "max_memory", "max_node_memory", "threads")


class Loader(SolutionLoader):
    def __init__(self, model: Any, values: ComponentMap | None) -> None:
        self._pyomo_model, self._values = model, values

    def get_number_of_solutions(self) -> int:
        return int(self._values is not None)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        if self._values is None:
            raise NoSolutionError
        wanted = self._values if vars_to_load is None else vars_to_load
        return ComponentMap((v, self._values.get(v, v.value)) for v in wanted)

    def get_duals(self, cons_to_load: Any = None) -> Any:
        raise NoDualsError("A binary problem has no duals. Solve the model of lbb.relax for them.")

    def get_reduced_costs(self, vars_to_load: Any = None) -> Any:
        raise NoReducedCostsError("A binary problem has no reduced costs.")

    def load_import_suffixes(self) -> None:
        """There is nothing to import, but values from an earlier solve must go."""
        self._collect_and_clear_import_suffixes()


class Solver(SolverBase):
    """Prove the optimum of a binary quadratic model. See :func:`pyomo_lbb.solve`."""

    CONFIG = CONFIG

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        from pyomo_lbb import __version__

        return tuple(map(int, __version__.split(".")[:3]))

    @document_kwargs_from_configdict(CONFIG)
    def solve(self, model: Any, **options: Any) -> Any:
        """Solve ``model``. Any option can also be given in ``solver_options``."""
        config = configured(self.config(preserve_implicit=True), options)
        config = configured(config, config.solver_options.value())
        results = self._solved(model, config)
        _insist_if_asked(config, results)
        if config.load_solutions:
            if results.incumbent_objective is None:
                raise NoFeasibleSolutionError
            results.solution_loader.load_solution()
        return results

    def _solved(self, model: Any, config: Any) -> Any:
        from pyomo_lbb.api import solve
        from pyomo_lbb.plugins.extraction import extract
        from pyomo_lbb.plugins.solutions import start_of, values_of
        from pyomo_lbb.terminal import SolverLog

        results, start = Results(), time.perf_counter()
        results.timing_info.start_timestamp = datetime.datetime.now(datetime.UTC)
        results.timing_info.timer = timer = config.timer or HierarchicalTimer()
        StaleFlagManager.mark_all_as_stale()
        with _timed(timer, "read"):
            source = extract(model, needs_objective=False)
        log, limit = SolverLog(config.tee, source.problem), config.time_limit
        with _timed(timer, "solve"):
            result = solve(
                source.problem,
                None if limit is None else max(limit - (time.perf_counter() - start), 0),
                abs_gap=config.abs_gap or 0.0,
                warm_start=start_of(source) if config.warmstart else None,
                callback=log.show,
                **{name: config[name] for name in _PASSED_ON},
            )
        results.solver_log = log.finish(result)
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.termination_condition = config, _CONDITIONS[result.status]
        results.incumbent_objective, results.objective_bound = result.objective, result.bound
        if result.x is not None:
            is_optimal = result.status == "optimal"
            results.solution_status = (
                SolutionStatus.optimal if is_optimal else SolutionStatus.feasible
            )
        values = None if result.x is None else values_of(model, source, result.x)
        results.solution_loader = Loader(model, values)
        results.extra_info.status, results.extra_info.nodes = str(result.status), result.nodes
        results.extra_info.engine = result.engine
        results.timing_info.wall_time = time.perf_counter() - start
        return results


class LegacySolver(LegacySolverWrapper, Solver):
    """Takes every option as a keyword too, and keeps none of them for the next call.

    Like the classic solvers, it reports a run without a solution in its results and does not raise.
    """

    def solve(self, model: Any, **keywords: Any) -> Any:
        given = {key: value for key, value in keywords.items() if value is not None}
        options = {
            **self.options.value(),
            **given.pop("options", {}),
            **given.pop("solver_options", {}),
        }
        if "timelimit" in given:
            given["time_limit"] = given.pop("timelimit") or None
        report_timing, logfile = given.pop("report_timing", False), given.pop("logfile", None)
        for name in inspect.signature(LegacySolverWrapper.solve).parameters.keys() - set(CONFIG):
            given.pop(name, None)  # they concern files, and this solver writes none
        config = self.config()
        config.raise_exception_on_nonoptimal_result = False
        config = configured(config, {**options, **given})
        results = self._solved(model, config)
        return self._reported(model, config, results, report_timing, logfile)

    def _reported(self, model: Any, config: Any, results: Any, timing: bool, logfile: Any) -> Any:
        if logfile:
            from pyomo_lbb.files import replacing

            with replacing(logfile) as scratch:
                scratch.write_text(results.solver_log, "utf-8")
        if timing:
            print(results.timing_info.timer)
        _insist_if_asked(config, results)
        legacy, solution = self._map_results(model, results)
        legacy.solver.name, legacy.solver.termination_message = self.name, results.extra_info.status
        legacy.solver.wallclock_time = results.timing_info.wall_time
        legacy.solver.statistics.branch_and_bound.number_of_created_subproblems = (
            results.extra_info.nodes
        )
        if legacy.solver.status == SolverStatus.unknown:
            legacy.solver.status = SolverStatus.warning  # or Pyomo would not load the solution
        # The wrapper asks for duals whenever the model has a Suffix for them.
        loader = results.solution_loader
        loader.get_duals = loader.get_reduced_costs = dict
        legacy = self._solution_handler(False, model, results, legacy, solution)
        if config.load_solutions:
            _load(model, loader, legacy)
        return legacy

    def set_options(self, options: Any) -> None:
        """``pyomo solve`` passes its options here, as a mapping or as ``name=value`` words."""
        if isinstance(options, str):
            options = dict(word.partition("=")[::2] for word in options.split())
        values = options.value() if hasattr(options, "value") else options
        for name, value in values.items():
            if value is not None:
                self.options[name] = value

    def warm_start_capable(self) -> bool:
        return True


def _insist_if_asked(config: Any, results: Any) -> None:
    if config.raise_exception_on_nonoptimal_result and results.extra_info.status != "optimal":
        raise NoOptimalSolutionError


def _load(model: Any, loader: Loader, legacy: Any) -> None:
    if not loader.get_number_of_solutions():
        logging.getLogger("pyomo.solvers").warning(
            "lbb has no solution to load: the status is %s.", legacy.solver.termination_message
        )
        return
    # ``pyomo solve`` saves only what is registered on the model.
    if hasattr(model, "solutions"):
        model.solutions.clear()
        model.solutions.add_symbol_map(legacy.__dict__.pop("_smap"))
        model.solutions.add_solution(legacy.solution(0), legacy._smap_id)
    loader.load_solution()
    legacy.solution.clear()
    legacy._smap_id = None


@contextmanager
def _timed(timer: HierarchicalTimer, step: str) -> Iterator[None]:
    timer.start(step)
    try:
        yield
    finally:
        timer.stop(step)


SolverFactory.register("lbb", doc="Branch and bound for binary quadratic models")(
    Solver, LegacySolver
)
