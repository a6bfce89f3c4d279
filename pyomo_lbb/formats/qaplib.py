"""QAPLIB: ``n``, then the two matrices of ``sum a[i,j] * b[p(i),p(j)]``."""

import re
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from pyomo_lbb.errors import SizeLimitError
from pyomo_lbb.formats.text import Lines
from pyomo_lbb.model.bqp import BQP
from pyomo_lbb.support.arrays import Array

_DATA_COMMAND = re.compile(
    r"\s*((param|set|table)\b[^#]*:|(param|set)\s+\w+\s*$|(load|include)\s.*;|data\s*;)"
)
MAX_ORDER = 256
MAX_PRODUCTS = 50_000_000


def read_qaplib(path: Path, name: str) -> BQP:
    lines = Lines(path)
    if lines.find(_DATA_COMMAND):
        raise lines.error(
            "this is a Pyomo or AMPL data file, not a QAPLIB instance. Solve it with its model: "
            f"pyomo solve --solver=lbb model.py {path.name}"
        )
    header = lines.next_numbers("the size n")
    n, header_line = lines.size(header[0], "the size n", MAX_ORDER), lines.number
    if n == 0:
        raise lines.error("the size n is 0. Write a positive integer")
    # Some copies put the optimum after n. Only its place tells it from a matrix entry.
    entries = [lines.real(word, "a matrix entry") for word in header[1:]]
    if len(entries) == 1:
        entries = []
    needed = 2 * n * n
    for words in lines:
        entries += [lines.real(word, "a matrix entry") for word in words]
        if len(entries) > needed:
            break
    if len(entries) < needed:
        raise lines.truncated(f"entry {len(entries) + 1} of the {needed} that n = {n} needs")
    if len(entries) > needed:
        raise lines.error(f"n = {n} needs {needed} entries, but there are more. Remove them")
    first, second = np.reshape(entries, (2, n, n))
    products = np.count_nonzero(first) * np.count_nonzero(second)
    if products > MAX_PRODUCTS:
        raise SizeLimitError(
            f"{path}, line {header_line}: n = {n} gives {products:,} products, past the limit "
            f"of {MAX_PRODUCTS:,}. Use a smaller instance."
        )
    return assignment_problem(first, second, name)


def assignment_problem(flow: Array, distance: Array, name: str) -> BQP:
    """The QAP in which binary ``i * n + k`` says that ``p(i) = k``."""
    n = len(flow)
    identity, ones = sp.eye_array(n), np.ones((1, n))
    B = sp.vstack([sp.kron(identity, ones), sp.kron(ones, identity)])
    Q = sp.kron(sp.csr_array(flow), sp.csr_array(distance), format="csr")
    names = [f"x[{i},{k}]" for i in range(n) for k in range(n)]
    return BQP(Q, B, np.ones(2 * n), names=names, name=name)
