"""A program written against a released interface keeps working."""

import inspect
import json
from pathlib import Path

import xda
from xda.cli._parser import parser

RELEASED = Path(__file__).parent / "released" / "interface.json"
MODULES = ("accessor", "filters", "models", "operators", "plot", "samplers", "systems", "tutorial")
MADE_BY_XDA = ("Model", "GenCast", "System")  # their constructors take private objects


def arguments(function):
    """Each argument's position, or how else it is passed, and its default."""
    found = {}
    for k, p in enumerate(inspect.signature(function).parameters.values()):
        place = k if p.kind == p.POSITIONAL_OR_KEYWORD else p.kind.name.lower()
        needed = p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        found[p.name] = f"{place} {'required' if needed else 'optional'}"
    return found


def interface():
    """The arguments of every public name, and the flags of every command."""
    found = {}
    for module in (xda, *(getattr(xda, name) for name in MODULES)):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            plain = not callable(item) or (inspect.isclass(item) and issubclass(item, Warning))
            found[path] = {} if plain or name in MADE_BY_XDA else arguments(item)
            for key, member in inspect.getmembers(item) if not plain else ():
                if not key.startswith("_") and not inspect.ismethoddescriptor(member):
                    found[f"{path}.{key}"] = arguments(member) if callable(member) else {}
    (commands,) = parser()._subparsers._group_actions
    for name, command in commands.choices.items():
        found[f"xda {name}"] = {
            flag: f"flag {'required' if action.required else 'optional'}"
            for action in command._actions
            for flag in action.option_strings
        }
    return found


def test_released_names_arguments_and_flags_remain():
    now = interface()
    for name, released in json.loads(RELEASED.read_text()).items():
        assert released.items() <= now[name].items(), name
        assert all(v.endswith("optional") for k, v in now[name].items() if k not in released), name
