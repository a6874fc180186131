import ast
import graphlib
import re
import subprocess
import sys
from collections import Counter, defaultdict
from pathlib import Path

import pytest

import xda

FLOORS = [
    {"support"},
    {"cf", "diffusion"},
    {"bridge", "errors", "files", "samplers"},
    {"models", "observations", "operators"},
    {"emulators", "matching"},
    {"calibration", "filters", "screening", "systems"},
    {"cycling"},
    {"store", "cluster", "verification"},
    {"driver", "sensitivity", "plot"},
    {"cli", "accessor", "tutorial", "testing", "__main__"},
]
FLOOR = {room: k for k, rooms in enumerate(FLOORS) for room in rooms}
ROOT = Path(xda.__file__).parent
MODULES = {
    ".".join(("xda", *path.relative_to(ROOT).with_suffix("").parts)).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imports(source):
    """The modules that some code imports, also inside functions, and any private name from them."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                found.add(
                    name if name in MODULES or re.search(r"\._[a-z]\w*$", name) else node.module
                )
    return found


IMPORTS = {module: imports(path.read_text("utf-8")) for module, path in MODULES.items()}


def room_of(module):
    return (*module.split("."), None)[1] if module.split(".")[0] == "xda" else None


def trespasses(module, imported):
    """What a module imports from inside another room, rather than from that room's `__init__`."""
    others = {name for name in imported if room_of(name) not in (None, room_of(module))}
    return {name for name in others if name.count(".") > 1}


def test_nothing_imports_from_a_higher_floor_or_in_a_circle():
    rooms = {room: set() for room in FLOOR}
    modules = {module: names for module, names in IMPORTS.items() if room_of(module)}
    for module, names in modules.items():
        room = room_of(module)
        rooms[room] |= set(map(room_of, names)) - {room, None}
        assert all(FLOOR[other] <= FLOOR[room] for other in rooms[room]), module
    graphlib.TopologicalSorter(rooms).prepare()
    graphlib.TopologicalSorter(modules).prepare()


def test_a_room_reaches_another_only_through_its_init():
    assert not {m: found for m, names in IMPORTS.items() if (found := trespasses(m, names))}


@pytest.mark.parametrize(
    "line",
    [
        "from xda.cf._units import convert",
        "from xda.cf import _units",
        "import xda.cf.grids._grid",
        "from xda.cf import grids",
        "def f():\n    from xda.models._base import Model",
    ],
)
def test_each_way_into_another_room_is_noticed(line):
    assert trespasses("xda.filters._bpf", imports(line))


def private_attributes(source):
    """Those that some code's classes define, and those that it reaches on any object."""
    defined, reached = set(), set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ClassDef):
            for item in node.body:
                targets = getattr(item, "targets", [getattr(item, "target", item)])
                defined |= {getattr(t, "id", getattr(t, "name", "")) for t in targets}
        elif isinstance(node, ast.Attribute) and re.fullmatch(r"_[a-z]\w*[^_]", node.attr):
            on_self = isinstance(node.value, ast.Name) and node.value.id == "self"
            stored = isinstance(node.ctx, ast.Store)
            (defined if on_self and stored else reached).add(node.attr)
    return defined, reached


def test_no_room_touches_the_private_attributes_of_another():
    defined, reached = defaultdict(set), defaultdict(set)
    for module, path in MODULES.items():
        here = private_attributes(path.read_text("utf-8"))
        defined[room_of(module)] |= here[0]
        reached[room_of(module)] |= here[1]
    anywhere = set().union(*defined.values())
    foreign = {room: (names & anywhere) - defined[room] for room, names in reached.items()}
    assert not {room: names for room, names in foreign.items() if names}


@pytest.mark.parametrize("line", ["model._cost", "self._cost", "model._cost = 1", "a.b._cost()"])
def test_each_way_to_touch_a_private_attribute_is_noticed(line):
    assert private_attributes(line) == (set(), {"_cost"})


def test_no_folder_is_crowded():
    assert max(Counter(path.parent for path in MODULES.values()).values()) <= 15


def test_the_manual_shows_these_floors():
    text = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text("utf-8")
    rows = re.findall(r"^\| (\d) \| (.*?) \|", text, re.MULTILINE)
    shown = {room: int(floor) for floor, rooms in rows for room in re.findall(r"\w+", rooms)}
    assert shown | {"__main__": FLOOR["cli"]} == FLOOR


@pytest.mark.parametrize(("room", "library"), [("cf", "torch"), ("diffusion", "xarray")])
def test_the_ground_floor_keeps_labels_and_tensors_apart(room, library):
    own = [names for module, names in IMPORTS.items() if room_of(module) == room]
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
