"""A released name keeps working, or else the changelog says how to upgrade.

The programs of the manual and of the reference are run by test_docs.py and test_examples.py.
Run this file to add what is new to the snapshot.
"""

import inspect
import json
import re
from pathlib import Path

import pytest
from helpers import FILTERS, Linear, globe, reports

import xda
from xda.cli._parser import parser
from xda.observations import Fate
from xda.support import internal_names

RELEASED = Path(__file__).parent / "released" / "interface.json"
MODULES = [xda, *(m for name in xda.__all__ if inspect.ismodule(m := getattr(xda, name)))]
# Their constructors take private objects.
MADE_BY_XDA = {"Communicator", "Context", "Denoiser", "GenCast", "Noise", "ObsSpace", "Step"}
MADE_BY_XDA |= {"Calibration", "System", "Ancestors", "Learnt", "Measured", "Plan", "Settings"}
MADE_BY_XDA |= {"Situation"}


def signature(path, function):
    """Each argument's position, or how else it is passed, and apart from these its default."""
    places, defaults = {}, {}
    for k, p in enumerate(inspect.signature(function).parameters.values()):
        if p.name in internal_names(function):
            continue
        place = k if p.kind == p.POSITIONAL_OR_KEYWORD else p.kind.name.lower()
        needed = p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        places[p.name] = f"{place} {'required' if needed else 'optional'}"
        if p.default is not p.empty:
            defaults[p.name] = repr(p.default)
    return {path: places} | ({f"defaults of {path}": defaults} if defaults else {})


def names():
    found = {}
    for module, name in ((m, name) for m in MODULES for name in m.__all__):
        item, path = getattr(module, name), f"{module.__name__}.{name}"
        plain = not callable(item) or (inspect.isclass(item) and issubclass(item, Exception))
        found |= {path: {}} if plain or name in MADE_BY_XDA else signature(path, item)
        members = dict.fromkeys(getattr(item, "__dataclass_fields__", ()))
        for key, member in (members | dict(inspect.getmembers(item))).items() if not plain else ():
            internal = key.startswith("_") or key in internal_names(item)
            if not internal and not inspect.ismethoddescriptor(member):
                own = f"{path}.{key}"
                found |= signature(own, member) if callable(member) else {own: {}}
    return found


def flags():
    found, (commands,) = {}, parser()._subparsers._group_actions
    for name, command in commands.choices.items():
        each = {flag: action for action in command._actions for flag in action.option_strings}
        needed = {flag: "required" if own.required else "optional" for flag, own in each.items()}
        found[f"xda {name}"] = {flag: f"flag {how}" for flag, how in needed.items()}
        found[f"defaults of xda {name}"] = {flag: repr(own.default) for flag, own in each.items()}
    return found


def results():
    """The columns and fates of `departures`, and each filter's diagnostics."""
    obs = xda.Observations(reports([0], [0], [281]), error=1)
    table = xda.assimilate(globe(), obs, seed=0).xda.departures(obs)
    found = {"columns of departures": {k: table[k].dtype.kind for k in table}}
    found["fates"] = {fate.label: int(fate) for fate in Fate}  # results store the numbers
    system, moved = Linear(2, error=3), xda.filters.FAAPF(ancestors="kalman")
    for name, method in {**{name: name for name in FILTERS}, "kalman ancestors": moved}.items():
        run = xda.assimilate(
            system.start(20), system.observe(1), system.function(), method=method, seed=0
        )
        found[f"diagnostics of {name}"] = {k: v.dtype.kind for k, v in run.xda.diagnostics.items()}
    return found


@pytest.fixture(scope="module")
def now():
    return names() | flags() | results()


def broken(released, now, changelog):
    """What has gone, changed or become required, and is not named in the changelog's upgrades."""
    upgrades = [entry for entry in re.split(r"\n(?=- |\| )", changelog) if "To upgrade" in entry]

    def excused(path, key):
        owner = path.split(" of ")[-1].split(".")[-1].split()[-1]
        words = [owner] if key is None else [owner, key]
        return any(all(word in entry for word in words) for entry in upgrades)

    faults = []
    for path, then in released.items():
        if path not in now:
            faults.append((path, None))
            continue
        faults += [(path, key) for key, how in then.items() if now[path].get(key) != how]
        added = {key: how for key, how in now[path].items() if key not in then}
        faults += [(path, key) for key, how in added.items() if str(how).endswith("required")]
    return [fault for fault in faults if not excused(*fault)]


def test_what_was_released_remains_or_has_its_line_in_the_changelog(now):
    changelog = (Path(__file__).parents[1] / "CHANGELOG.md").read_text("utf-8")
    assert not broken(json.loads(RELEASED.read_text()), now, changelog)


def test_a_removal_passes_only_with_an_upgrade_step():
    released, now = {"xda.run": {"old": "0 optional"}, "xda.gone": {}}, {"xda.run": {}}
    assert len(broken(released, now, "- `run(old=)` and `gone` are removed.")) == 2
    assert not broken(released, now, "- `run(old=)` and `gone` go. **To upgrade,** drop them.")


def test_all_that_is_public_is_in_the_snapshot(now):
    released = json.loads(RELEASED.read_text())
    new = [k for k, own in now.items() if k not in released or set(own) - set(released[k])]
    assert not new, "if these are meant as a promise, run tests/test_interface.py"


def test_each_public_module_is_documented():
    text = (Path(__file__).parents[1] / "docs" / "api.rst").read_text()
    documented = {"xda", *re.findall(r":: (xda\.[a-z]+)", text)}
    assert {module.__name__ for module in MODULES} <= documented


if __name__ == "__main__":
    snapshot = json.loads(RELEASED.read_text())
    for name, own in (names() | flags() | results()).items():
        released = snapshot.setdefault(name, {})
        released.update({key: value for key, value in own.items() if key not in released})
    lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in snapshot.items())
    RELEASED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
