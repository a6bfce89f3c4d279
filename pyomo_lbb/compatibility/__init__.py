"""The import paths under which pickles from earlier releases look for our classes."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: For each old module, where each of its classes is now.
_MOVED = {
    "problem": {"BQP": "compatibility.states.BQP", "Extras": "model.problem.OtherVariables"},
    "bounds.result": {
        "BoundResult": "bounds.bound_result.BoundResult",
        "SolveResult": "search.solve_result.SolveResult",
        "Progress": "support.progress.Progress",
        "Status": "support.progress.Status",
    },
    "linearization.objective": {"PointWitness": "relaxation.linear_equal.PointWitness"},
    "plugins.blocks": {"CurrentBound": "modeling.relaxation_blocks.CurrentBound"},
    "plugins.extraction": {"Extraction": "compatibility.states.Extraction"},
    "plugins.transformation": {"Edits": "modeling.edits.Edits"},
    "plugins.relaxing": {"Relaxation": "modeling.relaxed_model.Relaxation"},
}


class _OldModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        return ModuleSpec(name, self) if package == "pyomo_lbb" and module in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _lookup(_MOVED[module.__name__.partition(".")[2]])


def _lookup(classes: dict[str, str]) -> Callable[[str], Any]:
    def find(name: str) -> Any:
        if name not in classes:
            raise AttributeError(name)
        module, _, member = classes[name].rpartition(".")
        return getattr(import_module(f"pyomo_lbb.{module}"), member)

    return find


def serve_old_paths() -> None:
    sys.meta_path.append(_OldModules())
