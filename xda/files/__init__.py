"""Internal: a model's own files, opened as one ensemble and written back; files of tensors."""

from xda.files._names import check_names
from xda.files._open import Paths, open_ensemble, opened
from xda.files._tensors import (
    Arrays,
    checksum,
    decode_dataset,
    encode_dataset,
    is_of_kind,
    read_file,
    write_file,
)
from xda.files._write import check_output, write_ensemble, write_result
