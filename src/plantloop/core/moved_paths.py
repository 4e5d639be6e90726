"""Keeps module paths importable that a release documented, and that have moved since."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

MOVED = {
    "plantloop.errors": "plantloop.core.errors",
    "plantloop.studies": "plantloop.experiments.studies",
    "plantloop.controllers.explicit": "plantloop.controllers.solvers",  # for mpqp
    "plantloop.plant_server.models": "plantloop.models.plants",
    # A pickled Result names these two.
    "plantloop.simulation": "plantloop.runtime",
    "plantloop.plant_server.engine.journal": "plantloop.plant_server.engine.records",
}
"""Each old path, which stands for the modules below it too, and its present one."""


class MovedPathFinder(MetaPathFinder, Loader):
    """Gives the very module that is at the present path, so that its classes are the same."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        for old, new in MOVED.items():
            present = new + fullname.removeprefix(old)
            if f"{fullname}.".startswith(f"{old}.") and find_spec(present) is not None:
                return ModuleSpec(fullname, self, loader_state=present)
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = import_module(module.__spec__.loader_state)


def keep_moved_paths() -> None:
    """Make the old paths importable."""
    sys.meta_path.insert(0, MovedPathFinder())
    import_module("plantloop.errors")  # it was an attribute of the package from the start
