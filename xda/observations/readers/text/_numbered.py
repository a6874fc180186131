"""All lines of a large text, held in one array, from which patterns sieve the unusual ones.

The rules that judge a line are plain Python. A pattern need only let through every line to which a
rule could apply, and so spares the rule the million others.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xda.observations.readers.text._lines import Lines

MARK = "[^0-9A-Za-z]"  # a pattern of anything but a letter or a digit
MARKS = f"{MARK}*"
_BLOCK = 1 << 18  # bytes that stay in the processor's cache


def literal(text: str) -> str:
    """The pattern of just this text, in the syntax of RE2, which pyarrow uses."""
    return "".join(f"\\x{{{ord(character):x}}}" for character in text)


@dataclass(frozen=True)
class NumberedLines:
    """Lines in their order, with their `numbers` from 1. Each of the `texts` keeps its line end."""

    numbers: np.ndarray
    texts: pa.LargeStringArray
    has_quotes: bool

    @classmethod
    def of(cls, data: bytes) -> Self:
        """The lines of a text in UTF-8, which is not copied."""
        codes = np.frombuffer(data, np.uint8)
        ends = [
            np.flatnonzero(codes[start : start + _BLOCK] == ord("\n")) + start + 1
            for start in range(0, len(data), _BLOCK)
        ]
        offsets = np.concatenate([[0], *ends, [len(data)]])
        count = len(offsets) - (2 if data[-1:] in (b"\n", b"") else 1)
        texts = pa.LargeStringArray.from_buffers(count, pa.py_buffer(offsets), pa.py_buffer(data))
        return cls(np.arange(1, count + 1), texts, b'"' in data)

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        """Some of them, by their positions or by a mask."""
        texts = self.texts[rows] if isinstance(rows, slice) else self.texts.filter(pa.array(rows))
        return replace(self, numbers=self.numbers[rows], texts=texts)

    def to_dict(self) -> Lines:
        """The lines without their ends, by their numbers."""
        texts = (text.removesuffix("\n") for text in self.texts.to_pylist())
        return dict(zip(self.numbers.tolist(), texts, strict=True))

    def line(self, position: int) -> str:
        """One of them, without its end."""
        return str(self.texts[position].as_py().removesuffix("\n"))

    def position(self, number: int) -> int:
        """How many come before the line of that number."""
        return int(np.searchsorted(self.numbers, number))

    def matching(self, pattern: str, wanted: bool = True) -> Lines:
        """Those in which a pattern of RE2 is found, or if it is not `wanted` the others."""
        matches = pc.match_substring_regex(self.texts, pattern).to_numpy(zero_copy_only=False)
        return self[matches == wanted].to_dict()

    def starting(self, pattern: str) -> Self:
        """Those whose first byte fits a pattern. This takes a tenth of the time of `matching`."""
        fitting = np.array([bool(re.match(pattern, chr(code))) for code in range(256)])
        fits = fitting[np.frombuffer(self.texts.buffers()[2], np.uint8)[self._offsets()[:-1]]]
        return self if fits.all() else self[fits]

    def without(self, numbers: Collection[int]) -> Self:
        """All but some. Nothing is copied if those are only the first and the last ones."""
        if not numbers:
            return self
        kept = ~np.isin(self.numbers, list(numbers))
        first = int(kept.argmax())
        run = slice(first, first + int(kept.sum()))
        return self[run] if kept[run].all() else self[kept]

    def replaced(self, lines: Lines) -> Self:
        """With other texts for some."""
        if not lines:
            return self
        texts = pa.array([lines[number] + "\n" for number in sorted(lines)], pa.large_string())
        changed = pa.array(np.isin(self.numbers, list(lines)))
        return replace(self, texts=pc.replace_with_mask(self.texts, changed, texts))

    def joined(self) -> pa.Buffer:
        """Their bytes."""
        offsets = self._offsets()
        return self.texts.buffers()[2][offsets[0] : offsets[-1]]

    def _offsets(self) -> np.ndarray:
        """Where each starts among the bytes, and where the last ends."""
        return np.frombuffer(self.texts.buffers()[1], np.int64)[self.texts.offset :][
            : len(self) + 1
        ]
