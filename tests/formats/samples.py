"""One small file of each format, and its objective written out from the format's definition."""

import itertools

import numpy as np

FLOW, DISTANCE = [[1, 2, 0], [5, 0, 3], [4, 7, 2]], [[3, 1, 6], [2, 0, 9], [8, 4, 1]]

TEXTS = {
    "dat": "3\n1 2 0\n5 0 3\n4 7 2\n3 1 6\n2 0 9\n8 4 1\n",
    "sparse": "3 4\n1 1 -5\n1 2 2.5\n3 2 -7\n3 3 11\n",
    "mc": "3 5\n1 2 4\n2 1 1\n2 3 -3\n3 3 9\n1 3 12\n",
    "qplib": """tiny
QBL
maximize
3 # variables
1 # rows
3 # products
1 1 4
2 1 -6
3 2 10
1 # default cost
1
2 -2.5
7 # constant
2
1 1 1
1 3 2
1e30
-1e30
0
2
0
0
0
0
0
0
0
0
0
""",
    "lp": """Maximize
 obj: a - 2.5 b + c + [ 4 a ^ 2 - 6 a * b + 10 b * c ] / 2 + 7
Subject To
 room: a + 2 c <= 2
Binary
 a b c
End
""",
    "mps": """NAME tiny
OBJSENSE MAXIMIZE
ROWS
 N obj
 L room
COLUMNS
 a obj 1 room 1
 b obj -2.5
 c obj 1 room 2
RHS
 rhs obj -7 room 2
BOUNDS
 BV bnd a
 BV bnd b
 BV bnd c
QUADOBJ
 a a 4
 a b -3
 b c 5
ENDATA
""",
}


def meaning(kind):
    """The sense, and the cost of each feasible point."""
    if kind == "dat":
        return "min", {
            tuple(np.eye(3, dtype=int)[list(p)].flat): sum(
                FLOW[i][j] * DISTANCE[p[i]][p[j]] for i in range(3) for j in range(3)
            )
            for p in itertools.permutations(range(3))
        }
    points = list(itertools.product((0, 1), repeat=3))
    if kind == "sparse":
        return "min", {(a, b, c): -5 * a + 5 * a * b - 14 * b * c + 11 * c for a, b, c in points}
    if kind == "mc":
        return "max", {(a, b, c): 5 * (a ^ b) - 3 * (b ^ c) + 12 * (a ^ c) for a, b, c in points}
    return "max", {
        (a, b, c): 3 * a - 2.5 * b + c - 3 * a * b + 5 * b * c + 7
        for a, b, c in points
        if a + 2 * c <= 2
    }
