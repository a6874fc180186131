"""The flags that several commands share."""

import argparse
from typing import Any

MODEL = "a file, a bundled name, or MODULE:NAME of a Python object"


class Flags:
    """Adds arguments to a command, or to a group of its arguments."""

    def __init__(self, parser: argparse._ActionsContainer) -> None:
        self.parser = parser

    def one(
        self, names: str, text: str, metavar: str | tuple[str, ...] | None = None, **options: Any
    ) -> None:
        """An argument with a value. Spaces part its `names`."""
        self.parser.add_argument(*names.split(), help=text, metavar=metavar, **options)

    def many(self, name: str, text: str, metavar: str, **options: Any) -> None:
        """An argument with one value or several, which may be repeated."""
        self.one(name, text, metavar, action="extend", nargs="+", **options)

    def switch(
        self, names: str, text: str, action: str | type[argparse.Action] = "store_true"
    ) -> None:
        """An argument without a value."""
        self.parser.add_argument(*names.split(), help=text, action=action)

    def group(self, title: str) -> "Flags":
        """Arguments that the help shows under a title."""
        return Flags(self.parser.add_argument_group(title))

    def either(self) -> "Flags":
        """Arguments of which just one must be given."""
        return Flags(self.parser.add_mutually_exclusive_group(required=True))


def model_flags(add: Flags, note: str) -> None:
    """Which model runs. `note` ends the help of --model."""
    add.one("--model", f"{MODEL}{note}")
    add.one("--base", "the base that the model was fitted to, named in the same way", "MODEL")
    add.one("--stats", "GenCast's statistics; --model is then its checkpoint", "FOLDER")
    add.many("--forcings", "the variables that the model is given", "FILE")
    add.switch("--extrapolate", "run a fitted model even from a state far outside its history")
    program = add.group("a model that is a program")
    program.one("--program", "such as './model {input} {output}'; no shell sees it", "COMMAND")
    program.one("--dt", "the length of its step, such as 6h")
    program.one("--timeout", "after which a call is ended, such as '20 min'", "TIME")
    program.many("--noise", "an error added to each step, such as 't=0.3 K'", "[NAME=]SIZE")
    program.one("--jobs", "calls side by side; default: one for each core", "N", type=int)
    program.one("--scratch", "for its files, and the logs of failed calls", "FOLDER")


def members_flags(add: Flags) -> None:
    """How members are made of a single state."""
    add.one("--members", "make this many; they are equal without --spread or --history", type=int)
    add.many("--static", "variables that get no members", "NAME", default=[])
    add.many("--spread", "standard deviation, such as 't2m=1.5 K'", "[NAME=]SIZE")
    add.one("--length", "over which perturbations correlate, such as '500 km'")
    add.one("--vertical", "the same in log pressure; default: 0.4", type=float)
    add.many("--history", "states over time, whose anomalies are the perturbations", "FILE")


def truth_flags(add: Flags) -> None:
    """What a run is scored against."""
    add.many("--truth", "gridded truth; or give --obs", "FILE")
    add.one("--accepted", "skip the reports that this result rejected", "RUN")


def running_flags(add: Flags) -> None:
    """The seed and the device."""
    add.one("--seed", "makes the result repeatable", type=int)
    add.one("--device", "cpu or cuda; default: cuda if there is one")


def observations_flags(add: Flags, required: bool, calibrated: bool = True) -> None:
    """Which reports are read, and how."""
    add.many("--obs", "reports, in any format that xda reads", "FILE", required=required)
    add.one("--format", "such as text, ioda, obs_seq or bufr; default: guessed")
    add.one("--stations", "a table of positions, or LON,LAT of one station", "FILE")
    add.many("--columns", "what to read, such as pmer=msl", "COLUMN=NAME")
    add.many("--units", "such as msl=hPa", "NAME=UNITS")
    add.many("--error", "such as 'msl=0.6 hPa' or 'tp=Relative(0.2, 0.1 mm)'", "[NAME=]SIZE")
    add.many("--only-stations", "use these stations alone", "ID")
    add.many("--skip-stations", "leave these stations out", "ID")
    add.one("--window", "how far a report may lie from a step, such as '30 min'")
    add.one("--timing", "exact uses every report at its own time", choices=("nearest", "exact"))
    add.one("--correlation", "the length over which errors correlate, such as '100 km'", "LENGTH")
    add.many("--period", "of sums or means, such as tp=6h", "[NAME=]LENGTH")
    if calibrated:
        add.one("--calibration", "what xda calibrate wrote", "FILE")
    add.one("--obs-time", "the time of reports whose file has none", "TIME")
    add.one("--date-format", "a strptime pattern, unix, unix_ms or excel")
    add.switch("--dayfirst", "whether 01/02 is in February", argparse.BooleanOptionalAction)
    add.one("--timezone", "of times that name none; default: UTC")
    add.one("--decimal", "the decimal mark", "MARK", choices=(".", ","))
    add.one("--separator", "between cells")
    add.one("--encoding", "such as cp1251")
    add.many("--missing", "further marks for a missing value", "[COLUMN=]MARK")
    add.many("--scale", "a factor for a column, such as T=0.1", "COLUMN=FACTOR")
    add.many("--names", "of the columns of a file that has no header", "NAME")
    add.one("--sheet", "of a workbook: its name, or its number from 0")
    add.many("--flags", "the provider's flags to accept; default: by the format", "FLAG")
    add.switch("--no-flags", "ignore the provider's flags")
