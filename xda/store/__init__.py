"""Internal: a result on disk, from which a run can go on."""

from xda.store._place import Place, place_of
from xda.store._store import Store
from xda.store.reports._reports import whole_record
