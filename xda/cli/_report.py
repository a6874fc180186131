"""`xda report`: one HTML page on a run, which needs no other file."""

import base64
import io
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from html import escape

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

import xda
from xda import cf
from xda.cli._outputs import score_table

_STYLE = """
:root { color-scheme: light; }
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 76rem; margin: auto;
  padding: 1rem; }
h1, td { overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.5rem; }
p { max-width: 48rem; }
.pictures { display: grid; gap: 1rem; align-items: center;
  grid-template-columns: repeat(auto-fit, minmax(min(100%, 23rem), 1fr)); }
img { width: 100%; max-width: 40rem; }
.table { overflow-x: auto; }
.table td { overflow-wrap: normal; white-space: nowrap; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: 0.2rem 1.2rem 0.2rem 0;
  border-bottom: 1px solid #eee; }
"""
_SETTINGS = {
    "xda_method": "Method",
    "xda_qc": "Quality control",
    "xda_radius": "Usual radius",
    "xda_model": "Model",
    "xda_seed": "Seed",
    "xda_version": "Version of xda",
}
_HEADINGS = {"skill": "RMSE", "ssr": "spread / RMSE", "crps": "CRPS"}
_TEXTS = {
    "scores": "The RMSE is that of the ensemble's mean. A calibrated ensemble spreads about as "
    "far as its mean errs. The CRPS (continuous ranked probability score) judges both at once, and "
    "lower is better.",
    "against reports": "These scores include the reports' own errors, and flatter a run that "
    "assimilated them. Reports that it rejected are left out.",
    "ranks": "A rank histogram counts how many members lie below the truth. It is flat for a "
    "calibrated ensemble, and U-shaped if the spread is too small.",
    "fates": "What became of each report.",
    "errors": "The bias is the mean of report minus background. Desroziers's diagnosed error "
    "matches the assumed one if both that and the ensemble's spread are right.",
}


def page(
    ds: xr.Dataset,
    title: str,
    truth: xr.Dataset | None,
    obs: xda.Observations | None,
    level: str | None,
) -> str:
    """The page on a run, with scores if there is a `truth` or there are reports."""
    assimilated = obs is not None and cf.RECORD_ATTRIBUTE in ds.attrs
    against = truth if truth is not None else obs
    if truth is None and assimilated:
        against = ds.xda.accepted(obs)
    parts = [f"<h1>{escape(title)}</h1>", _summary(ds), *_maps(ds, truth, obs, level)]
    if against is not None:
        parts += _scores(ds, against, level)
    if obs is not None:
        parts += _reports(ds, obs, assimilated)
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )


def _summary(ds: xr.Dataset) -> str:
    time = cf.find_time(ds)
    facts = {"Variables": ", ".join(cf.state_names(ds))}
    facts["Sizes"] = ", ".join(f"{k} {n}" for k, n in ds[cf.state_names(ds)].sizes.items())
    if time is not None:
        facts["Times"] = " to ".join(dict.fromkeys(map(cf.show, time.values[[0, -1]])))
    facts |= {label: str(ds.attrs[key]) for key, label in _SETTINGS.items() if key in ds.attrs}
    rows = (f"<tr><th>{k}</th><td>{escape(v)}</td></tr>" for k, v in facts.items())
    return f"<table>{''.join(rows)}</table>"


def _level(field: xr.DataArray, level: str | None) -> str | float | None:
    """The one asked for, or else the middle one; None for a field without levels."""
    dims = cf.vertical_dims(field)
    if not dims:
        return None
    if level is not None:
        return level
    return field[dims[0]].values[field.sizes[dims[0]] // 2].item()


def _maps(
    ds: xr.Dataset, truth: xr.Dataset | None, obs: xda.Observations | None, level: str | None
) -> Iterator[str]:
    yield "<h2>The last analysis</h2>"
    for name in cf.state_names(ds):
        draw = partial(xda.plot.map, ds, name, level=_level(ds[name], level), figsize=(7, 4.6))
        maps = {f"Mean of {name}": partial(draw, obs=obs)}
        maps[f"Spread of {name}"] = partial(draw, "spread")
        if truth is not None and name in truth:
            maps[f"Error of {name}"] = partial(draw, truth=truth)
        yield _pictures(maps)


def _scores(
    ds: xr.Dataset, truth: xr.Dataset | xda.Observations, level: str | None
) -> Iterator[str]:
    table = score_table(ds, truth, by_time=False)
    gridded = isinstance(truth, xr.Dataset)
    yield f"<h2>Scores against the {'truth' if gridded else 'reports'}</h2>"
    yield f"<p>{_TEXTS['scores']} {'' if gridded else _TEXTS['against reports']}</p>"
    yield _table(table.rename(columns=_HEADINGS))
    yield f"<p>{_TEXTS['ranks']}</p>"
    for name in table["variable"].unique():
        at = _level(ds[name], level) if gridded else None
        over_time = partial(xda.plot.scores, ds, truth, name, level=at)
        ranks = partial(xda.plot.rank_histogram, ds, truth, name, level=at)
        yield _pictures(
            {f"Scores over time of {name}": over_time, f"Rank histogram of {name}": ranks}
        )


def _reports(ds: xr.Dataset, obs: xda.Observations, assimilated: bool) -> Iterator[str]:
    table = ds.xda.departures(obs)
    fates = pd.crosstab(table["fate"].astype(str), table["variable"].astype(str))
    yield f"<h2>The reports</h2><p>{_TEXTS['fates']}</p>"
    yield _table(fates.rename_axis(columns=None).reset_index())
    if assimilated and (errors := ds.xda.desroziers(obs).reset_index()).size:
        yield f"<p>{_TEXTS['errors']}</p>"
        yield _table(errors.rename(columns=lambda name: name.replace("_", " ")))
    draw = partial(xda.plot.departures, ds, obs)
    yield _pictures({f"Departures of {name}": partial(draw, name) for name in fates.columns})


def _table(table: pd.DataFrame) -> str:
    def number(value: float) -> str:
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"

    shown = table.to_html(index=False, border=0, na_rep="", float_format=number)
    return f'<div class="table">{shown}</div>'


def _pictures(drawings: Mapping[str, Callable[[], Axes]]) -> str:
    """Each drawing under its description; or why there is none."""
    parts = []
    for text, draw in drawings.items():
        try:
            draw()
            image = io.BytesIO()
            plt.savefig(image, format="png", dpi=100, bbox_inches="tight")
        except ValueError as error:
            parts.append(f"<p><em>{escape(f'{text} is not drawn: {error}')}</em></p>")
        else:
            source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
            parts.append(f'<img alt="{escape(text)}" src="{source}">')
        plt.close("all")
    return f'<div class="pictures">{"".join(parts)}</div>'
