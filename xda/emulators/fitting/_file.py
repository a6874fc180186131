"""What a model file holds, and how that is written and read."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from xda import cf
from xda.bridge import Layout
from xda.diffusion import Covariance, new_covariance
from xda.emulators.fitting._anamorphosis import Anamorphosis
from xda.emulators.fitting._base_model import Arrays, Trial
from xda.emulators.fitting._climate import Climate
from xda.emulators.fitting._learnt import KINDS, FittedParts
from xda.files import decode_dataset, encode_dataset, read_file, write_file


class ModelFile(NamedTuple):
    """The content of a model file."""

    layout: Layout
    step: cf.TimeStep
    learnt: FittedParts
    origin: str  # what it was fitted on, in words
    forcings: Sequence[str]
    trials: Sequence[Trial]  # of its base, if it has one


def write_model(
    path: str | os.PathLike[str], content: ModelFile, *, half: bool, overwrite: bool
) -> None:
    """Write a model in the newest format. See `Model.save`."""
    learnt = content.learnt
    template, arrays = encode_dataset(content.layout.template)
    description = {
        "kind": learnt.kind,
        "dt": content.step.text,
        "anchor": content.step.anchor,
        "origin": content.origin,
        "template": template,
        "variables": content.layout.names,
        "forcings": content.forcings,
        "climate": learnt.climate.settings(),
        "emulator": learnt.emulator.settings(),
        "covariance": learnt.emulator.covariance.settings(),
        "drivers": None if learnt.drivers is None else learnt.drivers.settings(),
        "link": None if learnt.link is None else len(learnt.link.channels),
        "trials": [vars(trial) | {"arrays": list(trial.arrays)} for trial in content.trials],
    }
    arrays |= learnt.arrays()
    for k, trial in enumerate(content.trials):
        arrays |= {f"trial{k}/{name}": values for name, values in trial.arrays.items()}
    if half:
        arrays |= _rounded(learnt)
    write_file(path, description, arrays, overwrite=overwrite)


def _rounded(learnt: FittedParts) -> Arrays:
    """Those arrays that can do with fewer bits, in as few."""
    arrays = {"climate/coefficients": learnt.climate.coefficients.float().numpy()}
    networks = learnt.emulator.networks
    for name, module in learnt.emulator.named_modules(prefix="emulator"):
        prefix = name.replace(".", "/", 1)
        if module in networks:
            for key, weight in module.named_parameters(prefix):
                arrays[key] = weight.half().numpy()
        elif type(module) is Covariance:
            arrays[f"{prefix}.basis"] = module.rounded_basis().numpy()
    return arrays


def read_model(path: Path) -> ModelFile:
    """The content of a model file of any version."""
    description, arrays = read_file(path)
    try:
        return _content(_migrated(description), arrays)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"the model file {path} is damaged: {error!r:.200}") from None


def _migrated(description: dict[str, Any]) -> dict[str, Any]:
    """A description as it is written today. Older ones lack the parts that their model lacks.

    Within the parts, a missing setting takes the default of their constructor.
    """
    absent = {"anchor": None, "drivers": None, "link": None}
    return absent | {"origin": "", "forcings": [], "trials": []} | description


def _content(description: dict[str, Any], arrays: Arrays) -> ModelFile:
    layout = Layout(decode_dataset(description["template"], arrays), description["variables"])
    step = replace(cf.TimeStep.parse(description["dt"], "dt"), anchor=description["anchor"])
    emulator = KINDS[description["kind"]](**description["emulator"])
    emulator.covariance = new_covariance(layout.shape, **description["covariance"])
    emulator.scale = torch.from_numpy(arrays["emulator/scale"])  # by channel, or by point
    learnt = FittedParts(
        Climate(**description["climate"]),
        emulator,
        Climate(**description["drivers"]) if description["drivers"] else None,
        Anamorphosis(description["link"], layout.shape) if description["link"] else None,
    )
    for prefix, module in learnt.modules.items():
        state = _under(prefix, arrays)
        module.load_state_dict({name: torch.from_numpy(values) for name, values in state.items()})
    trials = [
        Trial(**trial | {"arrays": {name: arrays[f"trial{k}/{name}"] for name in trial["arrays"]}})
        for k, trial in enumerate(description["trials"])
    ]
    return ModelFile(layout, step, learnt, description["origin"], description["forcings"], trials)


def _under(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays that are named "prefix/name", by that name."""
    start = f"{prefix}/"
    return {
        key.removeprefix(start): array for key, array in arrays.items() if key.startswith(start)
    }
