"""What the lines around a table say of its times."""

import re

from xda.observations.readers.text._cells import split_cells
from xda.observations.readers.text._lines import Lines
from xda.observations.readers.times._zones import ABBREVIATION

_NAMED_ZONE = (
    r"(?:UTC|GMT)? ?[-+−] ?\d\d?(?::?\d\d|\.\d\d?)?(?![\d.])"
    rf"|[A-Z][a-z]+/[\w/]+|(?:{ABBREVIATION})\b"
)
_ZONE = re.compile(
    rf"(?i:time[ _-]?zone|\btz|zeitzone|fuseau horaire|utc[ _]offset)"
    rf"(?: is)?[ \t:=,;]+({_NAMED_ZONE}|\d\d?(?:\.\d\d?)?(?=[ \t,;]*$))"
    rf"|(?i:times?|dates?|timestamps?)"
    rf"(?:(?: are| is)?(?: \w+n| \w+ed)? in| are| is) (?!NOT)({_NAMED_ZONE})",
    re.MULTILINE,
)
_LOCAL = (
    r"(?i:local (\w{1,20} )?time|times? (are|is) local|ortszeit|heure locale|zone[ :=]+local)"
    r"|\bLST\b"
)
_DAY = r"\d\d? [A-Za-z]{3,9},? \d{4}|[A-Za-z]{3,9} \d\d?,? \d{4}|\d{4}-\d\d-\d\d"
_SYNOPTIC = re.compile(rf"\b(\d\d):?(\d\d)? ?(?:Z|UTC|GMT),? (?:on )?({_DAY})")
_KEYED = re.compile(
    r"(?i)\b(?:(?:launch|release|observation|sounding|valid)[ _](?:date|time)(?:[ /_]time)?"
    r"|(?:launched|released|observed|observations?|sounding|valid)(?: at| on|:))"
    r"(?: \((\w+)\))?[\s:=,;]*((?=.*\d{4})\d[^;\t]*?)[\s,;]*$"
)
_OF_THE_FILE = re.compile("(?i)creat|generat|export|download|retriev|print|updat|modif|process")


def stated_zone(notes: Lines, separator: str) -> str:
    """The time zone that the notes state; "local" if they say only that."""
    text = "\n".join([*notes.values(), *_facts(notes, separator)]).replace('"', "")
    zones = [match[1] or match[2] for match in _ZONE.finditer(text)]
    if re.search(_LOCAL, text) and set(zones) <= {"UTC", "GMT"}:
        return "local"
    return re.sub(r"\s", "", zones[0].replace("−", "-")) if zones else ""


def _facts(notes: Lines, separator: str) -> list[str]:
    """As "name: value", the facts that stand in a row below a row of their names."""
    facts = []
    for number in [k for k in notes if k + 1 in notes and separator != " "]:
        names, values = (split_cells(notes[k], separator) for k in (number, number + 1))
        if len(names) == len(values) > 2:
            facts += [f"{name}: {value}" for name, value in zip(names, values, strict=True)]
    return facts


def stated_times(notes: Lines) -> Lines:
    """The times of the rows below headings such as "Observations at 12Z 22 May 2011"."""
    times = {}
    for number, note in notes.items():
        line = note[:200].replace('"', "")
        if _OF_THE_FILE.search(line):
            continue
        synoptic = _SYNOPTIC.search(line)
        keyed = _KEYED.search(line)
        if synoptic:
            hour, minute, day = synoptic.groups("00")
            times[number] = f"{day} {hour}:{minute} UTC"
        elif keyed and re.search(r"\d:\d\d", keyed[2]):
            zone, time = keyed.groups("")
            times[number] = f"{time} {zone}".strip()
    return times
