"""``SolverFactory('lbb')``, for Pyomo's new and legacy interfaces."""

import datetime
import inspect
import logging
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
from pyomo.core.base.label import NumericLabeler
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import SolverStatus

from pyomo_lbb.errors import FormatError, warn
from pyomo_lbb.plugins.options import configured, solver_options
from pyomo_lbb.plugins.solver_log import SolverLog
from pyomo_lbb.support.choices import SOLVE_ENGINES
from pyomo_lbb.support.limits import Limits, Stop
from pyomo_lbb.support.memory import default_limit
from pyomo_lbb.support.version import VERSION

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
_PASSED_ON = ("rel_gap", "engine", "max_nodes", "max_node_memory", "threads")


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
        return tuple(map(int, VERSION.split(".")[:3]))

    @document_kwargs_from_configdict(CONFIG)
    def solve(self, model: Any, **options: Any) -> Any:
        """Solve ``model``. Any option can also be given in ``solver_options``."""
        given = solver_options(options.pop("solver_options", None), options.pop("options", None))
        config = self.config(preserve_implicit=True)
        config = configured(config, solver_options(config.solver_options.value(), given, options))
        results, _ = self._solved(model, config)
        _insist_if_asked(config, results)
        if config.load_solutions:
            if results.incumbent_objective is None:
                raise NoFeasibleSolutionError
            results.solution_loader.load_solution()
        return results

    def _solved(self, model: Any, config: Any) -> tuple[Any, Any]:
        """The results, and the extraction if there was time for it."""
        results, limits = Results(), Limits(config.time_limit)
        results.timing_info.start_timestamp = datetime.datetime.now(datetime.UTC)
        from pyomo_lbb.modeling.reading import extract
        from pyomo_lbb.modeling.solutions import start_of, unread_result, values_of
        from pyomo_lbb.search.dispatch import compute_optimum
        from pyomo_lbb.search.settings import Settings

        given = {name: config[name] for name in _PASSED_ON}
        memory = config.max_memory or default_limit()
        settings = Settings(**given, abs_gap=config.abs_gap or 0.0, max_memory=memory)
        results.timing_info.timer = timer = config.timer or HierarchicalTimer()
        StaleFlagManager.mark_all_as_stale()
        source: Any = None
        try:
            with _timed(timer, "read"):
                source = extract(model, needs_objective=False, check_time=limits.check_overrun)
        except Stop as stop:
            log = SolverLog(config.tee, f"the time ran out while {model.name!r} was read")
            result, parts = unread_result(model, stop.status, limits.seconds), []
        else:
            log = SolverLog(config.tee, str(source.problem))
            start = start_of(source) if config.warmstart else None
            limits.listen(log.show)
            with _timed(timer, "solve"), limits.running():
                result, statistics = compute_optimum(source.problem, settings, limits, start)
            parts = statistics.lines()
        results.solver_log = log.finish(result, parts)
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
        results.extra_info.engine, results.extra_info.reductions = result.engine, result.reductions
        results.timing_info.wall_time = limits.seconds
        return results, source


class LegacySolver(LegacySolverWrapper, Solver):
    """Takes every option as a keyword too, and keeps none of them for the next call.

    Like the classic solvers, it reports a run without a solution in its results and does not raise.
    """

    def solve(self, model: Any, **keywords: Any) -> Any:
        given = {key: value for key, value in keywords.items() if value is not None}
        sources = (
            given.pop(name, None) for name in ("options_string", "options", "solver_options")
        )
        options = solver_options(self.options.value(), *sources)
        if "timelimit" in given:
            given["time_limit"] = given.pop("timelimit") or None
        report_timing, logfile = given.pop("report_timing", False), given.pop("logfile", None)
        for name in inspect.signature(LegacySolverWrapper.solve).parameters.keys() - set(CONFIG):
            given.pop(name, None)  # they concern files, and this solver writes none
        config = self.config()
        config.raise_exception_on_nonoptimal_result = False
        config = configured(config, solver_options(options, given))
        results, source = self._solved(model, config)
        if logfile:
            _save_log(logfile, results.solver_log)
        return self._reported(model, source, config, results, report_timing)

    def _reported(self, model: Any, source: Any, config: Any, results: Any, timing: bool) -> Any:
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
        legacy.problem.name, legacy.timing_info = model.name, results.timing_info.value()
        if source is not None:
            _count(legacy.problem, source)
        loader, legacy._smap_id = results.solution_loader, None
        if loader.get_number_of_solutions():
            _insert(legacy, solution, loader)
        if config.load_solutions:
            _load(model, loader, legacy)
        return legacy

    def set_options(self, options: Any) -> None:
        """``pyomo solve`` passes its options here, as a mapping or as ``name=value`` words."""
        values = options.value() if hasattr(options, "value") else options
        for name, value in solver_options(values).items():
            if value is not None:
                self.options[name] = value

    def warm_start_capable(self) -> bool:
        return True


def _insist_if_asked(config: Any, results: Any) -> None:
    if config.raise_exception_on_nonoptimal_result and results.extra_info.status != "optimal":
        raise NoOptimalSolutionError


def _save_log(path: Any, log: str) -> None:
    from pyomo_lbb.support.files import replacing

    try:
        with replacing(path) as scratch:
            scratch.write_text(log, "utf-8")
    except (FormatError, TypeError, ValueError) as error:
        warn(f"The log is not saved: {error}")


def _count(summary: Any, source: Any) -> None:
    """The user's own variables and rows, without those that the reductions added."""
    problem, rows = source.problem, len(source.constraints)
    binaries = int((problem.written < problem.size).sum())
    integers = int(problem.is_integer[problem.written].sum())
    summary.number_of_constraints, summary.number_of_variables = rows, len(problem.written)
    summary.number_of_binary_variables, summary.number_of_integer_variables = binaries, integers
    summary.number_of_continuous_variables = len(problem.written) - integers
    parts = problem.A, problem.others.columns, problem.row_products
    summary.number_of_nonzeros = sum(int(part.indptr[rows]) for part in parts)


def _insert(legacy: Any, solution: Any, loader: Loader) -> None:
    """Pyomo's own version takes any component called ``dual`` or ``rc`` for a Suffix."""
    symbols = solution.symbol_map = SymbolMap(NumericLabeler("x"))
    for variable, value in loader.get_vars().items():
        solution.variable[symbols.getSymbol(variable)] = {"Value": value}
    legacy.solution.insert(solution)
    legacy._smap_id, legacy._smap = id(symbols), symbols


def _load(model: Any, loader: Loader, legacy: Any) -> None:
    if not loader.get_number_of_solutions():
        logging.getLogger("pyomo.solvers").warning(
            "lbb has no solution to load: the status is %s.", legacy.solver.termination_message
        )
        return
    # ``pyomo solve`` saves only what is registered on the model.
    if isinstance(getattr(model, "solutions", None), ModelSolutions):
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
