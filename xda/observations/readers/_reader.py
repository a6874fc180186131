"""The base class of readers."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd
import xarray as xr

if TYPE_CHECKING:
    from xda.observations.readers.columns._table import Table

Reports: TypeAlias = "pd.DataFrame | xr.Dataset | Table"  # only built-in readers give a Table


class Reader:
    """Base class of readers of observation files.

    A package registers a subclass under the entry point `xda.readers`. The entry's name then serves
    as `format=`, and `read_observations` asks it about each file before its own readers.

    Attributes:
        exact: True if `read` turns all of the format's marks for missing values into NaN, so that
            numbers such as 9999 are real.

    Example:
        >>> class JSONLines(xda.observations.Reader):
        ...     def read(self, path, **options):
        ...         return pd.read_json(path, lines=True)
        >>> with open("buoy.jsonl", "w") as file:
        ...     print('{"time": "2024-06-03", "lon": 2, "lat": 42, "sst": 290.5}', file=file)
        >>> xda.read_observations("buoy.jsonl", format=JSONLines(), error=0.1).variables
        ['sst']
    """

    exact = False

    def recognises(self, path: Path, head: bytes) -> bool:
        """Whether a file, which starts with the bytes `head`, is in this format."""
        return False

    def read(self, path: Path, **options: Any) -> "Reports | Sequence[Reports]":
        """The reports, as a DataFrame or a CF Dataset that `read_observations` would take.

        A list of them is several tables. In a Dataset, `ancillary_variables` names each variable's
        flags and standard error. `options` are the caller's `columns`, `separator`, `encoding`,
        `names`, `sheet`, `date_format`, `dayfirst` and `timezone`, and later releases may add more.
        xda itself applies `columns` and the last three.
        """
        raise NotImplementedError(f"{type(self).__name__} must override read")
