"""LP and MPS files as other programs write them."""

import pytest

import pyomo_lbb as lbb


def lp(rows):
    return "a.lp", f"Maximize\n obj: 2 x + 3 y\nSubject To\n{rows}Binary\n x y\nEnd\n"


def mps(rows="", sides=" r c 20\n", bounds=" UP b x 2\n UP b y 3\n", rest=""):
    columns = " x obj -1 c 1\n y obj -2 c 1\n" + " y d 1\n" * bool(rows)
    head = f"NAME t\nROWS\n N obj\n L c\n{rows}COLUMNS\n{columns}"
    return "a.mps", f"{head}RHS\n{sides}BOUNDS\n{bounds}{rest}ENDATA\n"


HALVES = "QCMATRIX c\n x x 1.5\n x x 1.5\n y y 1\n y y 1\n"
FILES = {
    "stars in comments": (lp("\\* one fits\n c: x + y <= 1\n\\ all *\\\n d: x - y <= 1\n"), 3),
    "a comment of several lines": (lp("\\* one\n fits *\\\n c: x + y <= 1\n"), 3),
    "lazy constraints": (lp(" c: x - y <= 1\nLazy Constraints\n d: x + y <= 1\n"), 3),
    "user cuts": (lp(" c: 2 x + 2 y <= 3\nUSER CUTS\n e: x + y <= 1\n"), 3),
    "variables called so": (lp(" user + lazy + x + y <= 1\n lazy + cuts <= 4\n"), 3),
    "no objective": (("a.lp", "\nSubject To \n c: + 1 x = 1.0\n\nBounds\n\nBinary\n x\nEnd"), 0),
    "lazy rows": (mps("LAZYCONS\n L d\n", " r c 20 d 1\n"), -4),
    "squares in halves": (mps("", " r c 6\n", " BV b x\n BV b y\n", HALVES), -2),
}
SECOND_SETS = {
    "BOUNDS": (mps(bounds=" UP b x 2\n UP b y 3\n UP later x 7\n"), -8),
    "RHS": (mps(" L d\n", " r c 20\n later d 3\n"), -2),
    "RANGES": (mps(" G d\n", " r c 20\nRANGES\n r c 30\n later d 1\n"), -8),
}


def solved(file, folder):
    (path := folder / file[0]).write_text(file[1])
    return lbb.solve(lbb.read(path)).objective


@pytest.mark.parametrize("name", FILES)
def test_the_optimum(name, tmp_path):
    assert solved(FILES[name][0], tmp_path) == FILES[name][1]


@pytest.mark.parametrize("section", SECOND_SETS)
def test_only_the_first_set_counts(section, tmp_path):
    with pytest.warns(lbb.LBBWarning, match=rf"line \d+: 'later' is a second set under {section}"):
        assert solved(SECOND_SETS[section][0], tmp_path) == SECOND_SETS[section][1]


@pytest.mark.parametrize("entries", [" x x 1\n x x 2\n", " x x 1\n" * 3, " x y 1\n" * 2])
def test_other_repeats_are_refused(entries, tmp_path):
    with pytest.raises(lbb.FormatError, match="listed twice"):
        solved(mps(rest=f"QCMATRIX c\n{entries}"), tmp_path)
