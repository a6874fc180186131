"""Internal: a result on disk, from which a run can go on."""

from xda.store._store import Store
