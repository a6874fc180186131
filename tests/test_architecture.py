import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import xda

FLOORS = [
    {"_checks", "_files", "_progress", "_version", "_warnings"},
    {"cf", "diffusion"},
    {"bridge", "samplers"},
    {"models", "observations", "operators"},
    {"filters", "systems"},
    {"cycling", "verification", "plot"},
    {"cli", "accessor", "tutorial", "__main__"},
]
FLOOR = {room: k for k, rooms in enumerate(FLOORS) for room in rooms}
ROOT = Path(xda.__file__).parent


def imports():
    """Each module's imports, also those inside functions."""
    found = {}
    for path in ROOT.rglob("*.py"):
        names = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names |= (
                    {f"xda.{a.name}" for a in node.names} if node.module == "xda" else {node.module}
                )
        found[".".join(("xda", *path.relative_to(ROOT).with_suffix("").parts))] = names
    del found["xda.__init__"]
    return found


def test_nothing_imports_from_a_higher_floor_or_in_a_circle():
    modules, rooms = imports(), {room: set() for room in FLOOR}
    for module, names in modules.items():
        room = module.split(".")[1]
        rooms[room] |= {name.split(".")[1] for name in names if name.startswith("xda.")} - {room}
        assert all(FLOOR[other] <= FLOOR[room] for other in rooms[room]), module
    graphlib.TopologicalSorter(rooms).prepare()
    graphlib.TopologicalSorter(modules).prepare()


@pytest.mark.parametrize(("room", "library"), [("cf", "torch"), ("diffusion", "xarray")])
def test_the_ground_floor_keeps_labels_and_tensors_apart(room, library):
    own = [names for module, names in imports().items() if module.split(".")[1] == room]
    assert library not in {name.split(".")[0] for names in own for name in names}


def test_import_is_light_and_leaves_pint_alone():
    code = """
import sys, pint
before = pint.get_application_registry().get()
import xda, xarray
xda.Observations(xarray.Dataset({"p": ((), 1.0, {"units": "Pa"})}), error="1 mb")
xarray.DataArray([0.0, 1.0], dims="member").xda.crps(0.5)
assert not {"torch", "cartopy"} & set(sys.modules)
assert pint.get_application_registry().get() is before
assert str(before.Unit("mb")) == "millibarn"
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
