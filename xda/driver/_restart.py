"""What a result carries so that a run can continue from it: past frames and hidden state.

A result's earlier times cannot serve as past frames: later steps have resampled or moved them.
"""

import zlib

import xarray as xr

from xda import cf
from xda.bridge import LabelledEnsemble
from xda.cycling import Chunk
from xda.models import Model
from xda.support import EnsembleWarning, warn

HIDDEN_ATTRIBUTE = "xda_hidden"  # names the hidden state, so that its loss is noticed
_HIDDEN = "xda_hidden_"


class RestartCoordinates:
    """Those of `ds`, if it is a result: its members' `past` frames and `hidden` state.

    Hidden state has no labels, so it is marked with its `owner`: the model's class and grid.
    """

    def __init__(self, ds: xr.Dataset, ensemble: LabelledEnsemble, model: Model | None) -> None:
        self.ensemble = ensemble
        self.frames = model.frames if model else 1
        end = ensemble.numeric_times.max()
        kept = {str(k): v for k, v in ds.coords.variables.items() if v.attrs.get("before") == end}
        past = self._past(kept) if "xda_method" in ds.attrs else []
        self.past = past or []

        hidden = {k.removeprefix(_HIDDEN): v for k, v in kept.items() if k.startswith(_HIDDEN)}
        owners = [variable.attrs["owner"] for variable in hidden.values()]
        self.owner = _owner(model) if model else next(iter(owners), "")
        expected = " ".join(v.attrs.get(HIDDEN_ATTRIBUTE, "") for v in (ds, *ds.coords.values()))
        lost = set(expected.split()) - set(hidden) or set(owners) - {self.owner}
        members = {ensemble.member: ensemble.count}
        self.hidden = {}
        if not lost:
            self.hidden = {k: v.set_dims({**members, **v.sizes}).values for k, v in hidden.items()}

        if model is not None and (lost or past is None):
            what = "hidden state" if lost else "past frames"
            warn(
                "this result was cut, stored, stripped of its diagnostics or made by another "
                f"model, so its members no longer match their own {what}: continue from a whole "
                "result, or extend its store by the call that made it",
                EnsembleWarning,
            )

    def _past(self, kept: dict[str, xr.Variable]) -> list[xr.Dataset] | None:
        """The frames before the last, oldest first; None unless all are there for each member."""
        frames = []
        for back in range(self.frames - 1, 0, -1):
            frame = {}
            for name, field in self.ensemble.layout.fields.items():
                variable = kept.get(f"xda_past{back}_{name}")
                if variable is None or variable.ndim <= len(field.dims):
                    return None
                frame[name] = variable
            frames.append(xr.Dataset(frame))
        return frames

    def after(self, last: Chunk, end: float, with_past: bool) -> dict[str, xr.Variable]:
        """The coordinates of a new result, whose last step to the time `end` gave `last`."""
        coords = {}
        lead = [self.ensemble.member]
        layout = self.ensemble.layout
        for back in range(1, self.frames if with_past else 1):
            for name, frame in layout.variables(last.history[:, -1 - back], lead).items():
                coords[f"xda_past{back}_{name}"] = cf.restart_variable(frame, before=end)
        for name, values in last.hidden.items():
            variable = xr.Variable(
                lead + [f"xda_{name}_{k}" for k in range(1, values.ndim)], values
            )
            coords[_HIDDEN + name] = cf.restart_variable(variable, before=end, owner=self.owner)
        return coords


def _owner(model: Model) -> str:
    template = model.traits.layout.template
    fields = model.traits.layout.fields
    labels = {k: [template[d].values.tolist() for d in field.dims] for k, field in fields.items()}
    return f"{type(model).__name__} {zlib.crc32(repr(labels).encode()):08x}"
