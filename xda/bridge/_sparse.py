"""A sparse matrix that acts on batches of tensors."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from xda.bridge._device import to_tensor


class SparseMap:
    """x ↦ M x for each row of a batch. Columns that M does not use may hold NaN."""

    def __init__(self, matrix: sparse.csr_array, device: torch.device) -> None:
        self.shape = matrix.shape
        rows = np.repeat(np.arange(self.shape[0]), np.diff(matrix.indptr))
        self.rows = to_tensor(rows, device, torch.int64)
        self.columns = to_tensor(matrix.indices, device, torch.int64)
        self.weights = to_tensor(matrix.data, device)
        self.picks = bool((np.diff(matrix.indptr) == 1).all())  # one entry a row needs no sums

    def __call__(self, x: Tensor) -> Tensor:
        terms = x.index_select(1, self.columns) * self.weights.to(x.dtype)
        if self.picks:
            return terms
        return x.new_zeros(len(x), self.shape[0]).index_add_(1, self.rows, terms)

    def transposed(self, w: Tensor) -> Tensor:
        """Mᵀ w for each row of w."""
        terms = (w if self.picks else w.index_select(1, self.rows)) * self.weights.to(w.dtype)
        return w.new_zeros(len(w), self.shape[1]).index_add_(1, self.columns, terms)
