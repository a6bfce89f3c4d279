"""The file of a search's proof: a signature, a version, and then records, each read on its own.

A record is two lengths and a zlib stream. That holds a line of JSON, and then the raw arrays which
the line lists. ``docs/proofs.md`` has the layout. A change to it needs a new version, and a reader
for every old one.
"""

import json
import math
import struct
import zlib
from typing import Any, BinaryIO

import numpy as np

from pyomo_lbb.errors import SizeLimitError
from pyomo_lbb.support.memory import default_limit

SIGNATURE, VERSION = b"pyomo_lbb proof\n", 1
#: The most bytes of one record, packed or not, and of its line of JSON.
MAX_RECORD_BYTES, _MAX_LINE_BYTES = 2**30, 2**20
_TYPES = {"f4": "<f4", "f8": "<f8", "i4": "<i4", "i8": "<i8"}
_NUMBER, _LENGTHS = struct.Struct("<I"), struct.Struct("<II")

#: The fields of the line, and the arrays by their names.
Record = dict[str, Any]


class Damaged(ValueError):
    """The file does not follow the format. The message says how."""


def opening() -> bytes:
    return SIGNATURE + _NUMBER.pack(VERSION)


def encoded(record: Record) -> bytes:
    arrays = {name: _narrowed(v) for name, v in record.items() if isinstance(v, np.ndarray)}
    line = {name: value for name, value in record.items() if name not in arrays}
    line["arrays"] = [[name, a.dtype.str[1:], a.shape] for name, a in arrays.items()]
    raw = b"".join([json.dumps(line).encode(), b"\n", *(a.tobytes() for a in arrays.values())])
    if len(raw) > 0.99 * MAX_RECORD_BYTES:
        raise SizeLimitError(
            f"A step of the proof passes {MAX_RECORD_BYTES:,} bytes. Leave out proof."
        )
    packed = zlib.compress(raw, 1)
    return _LENGTHS.pack(len(packed), len(raw)) + packed


def _narrowed(array: np.ndarray) -> np.ndarray:
    """In four bytes for each number, if that changes none."""
    narrow, wide = ("<f4", "<f8") if array.dtype.kind == "f" else ("<i4", "<i8")
    with np.errstate(over="ignore"):
        short = array.astype(narrow)
    return short if np.array_equal(short, array) else array.astype(wide)


class Reader:
    def __init__(self, file: BinaryIO) -> None:
        self._file, self._most = file, min(MAX_RECORD_BYTES, default_limit() / 8)
        self._size = file.seek(0, 2)
        file.seek(0)
        if file.read(len(SIGNATURE)) != SIGNATURE:
            raise Damaged("it does not start as a proof does")
        (self.version,) = _NUMBER.unpack(self._bytes(_NUMBER.size))
        #: The records that were started.
        self.count = 0

    @property
    def is_at_end(self) -> bool:
        return self._file.tell() == self._size

    def next(self, *kinds: str) -> Record:
        self.count += 1
        packed, length = _LENGTHS.unpack(self._bytes(_LENGTHS.size))
        if not 0 < length <= self._most or packed > self._most:
            raise Damaged(f"it claims {max(packed, length):,} bytes, and {self._most:,.0f} may be")
        stream = zlib.decompressobj()
        raw = stream.decompress(self._bytes(packed), length + 1)
        end = raw.find(b"\n", 0, _MAX_LINE_BYTES) + 1
        if len(raw) != length or not stream.eof or stream.unused_data or not end:
            raise Damaged("its lengths are wrong")
        record: Record = json.loads(raw[:end])
        if record["kind"] not in kinds:
            raise Damaged(f"it should be of the kind {' or '.join(kinds)}")
        for name, kind, shape in record.pop("arrays"):
            if len(shape) > 2 or not all(type(n) is int and 0 <= n <= length for n in shape):
                raise Damaged("an array has an impossible shape")
            record[name] = np.frombuffer(raw, _TYPES[kind], math.prod(shape), end).reshape(shape)
            end += record[name].nbytes
        if end != length:
            raise Damaged("its arrays do not fill it")
        return record

    def _bytes(self, count: int) -> bytes:
        if count > self._size - self._file.tell():
            raise Damaged("the file is cut short")
        return self._file.read(count)


def indices(record: Record, name: str, limit: int, dimensions: int = 1) -> np.ndarray:
    """An array of whole numbers below ``limit``. One that is absent is empty."""
    found = np.asarray(record.get(name, np.zeros((0,) * dimensions, int)))
    if (
        found.dtype.kind != "i"
        or found.ndim != dimensions
        or ((found < 0) | (found >= limit)).any()
    ):
        raise Damaged(f"its {name} is out of range")
    return found.astype(np.int64)
