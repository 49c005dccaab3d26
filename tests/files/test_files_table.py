"""Plain tables, as people save them."""

import gzip
import io
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxkde
from jaxkde._files import source

pytestmark = pytest.mark.filterwarnings("ignore::jaxkde.JaxKDEWarning")
CLEAN = {"a": [[1.5, 2.25, -3]], "b": [[0.5, 40, 6e-3]]}


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jaxkde.read(path)

    return read


def lists(run):
    return {name: [chain.tolist() for chain in chains] for name, chains in run.items()}


@pytest.mark.parametrize(
    "content",
    [
        "a,b\n1.5,0.5\n2.25,40\n-3,6e-3",
        "sep=;\na;b\n1,5;0,5\n2,25;40\n-3;0,006\n",
        'a,b\n"1,5","0,5"\n"2,25",40\n-3,"0,006"\n',
        "a\tb\t\n1.5\t0.5\t\n2.25\t40\t\n-3\t6D-3\t\n",
        "    a     b\n  1.5   0.5\n 2.25    40\n\N{MINUS SIGN}3  0.006\n",
        "My run,\n,\n# note\na, b\n\n1.5, 0.5\n,\n2.25, 40\n# more\n-3, 0.006\n\n",
        "# a b\n1.5 0.5\n2.25 40\n-3 0.006\n",
        '"","a","b"\n"1",1.5,0.5\n"2",2.25,40\n"3",-3,0.006\n',
        '"a" "b"\n"r1" 1.5 0.5\n"r2" 2.25 40\n"r3" -3 0.006\n',
        ".Iteration,a,b,.draw\n2,2.25,40,2\n1,1.5,0.5,1\n3,-3,0.006,3\n",
        'a,note,b\n1.5,"x, y",0.5\n2.25,,40\n-3,z,0.006\n',
        'a,b,note\n1.5,0.5,"two\nlines"\n2.25,40,x\n-3,0.006,y\n',
        "a,b\r1.5,0.5\r2.25,40\r-3,0.006\r",
    ],
)
def test_quirks_give_the_clean_result(read, content):
    assert lists(read(content)) == CLEAN


def test_no_header_missing_values_and_one_column(read):
    assert lists(read("1.5 2\n3 4\n")) == {"column1": [[1.5, 3]], "column2": [[2, 4]]}
    assert lists(read("x\n1,5\n2,25\n")) == {"x": [[1.5, 2.25]]}
    assert lists(read(",0,1\n0,0.5,1.5\n1,2.5,3.5\n")) == {"0": [[0.5, 2.5]], "1": [[1.5, 3.5]]}
    np.testing.assert_equal(read("a,b\nNA,1\n,2\n3.5,3\n")["a"], [[np.nan, np.nan, 3.5]])


def test_chain_columns_and_notes(read):
    with pytest.warns(jaxkde.JaxKDEWarning, match="table.csv: skipped columns .*: who"):
        run = read("CHAIN,x,who\nb,1.5,p\na,2.5,q\nb,3.5,r\n")
    assert lists(run) == {"x": [[2.5], [1.5, 3.5]]}


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(b"x\n1.5\n2\n"))))
    assert lists(jaxkde.read("-")) == {"x": [[1.5, 2]]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no draws"),
        ("a,b\n1.5,2\n3\n4,5\n6,7\n", "line 3: expected 2 cells"),
        ("a,b\n1.5,2\n3,4\n5,6\n7", "line 5: the last row is cut short"),
        ("a,b\n1.5,2\n3,4x\n5,6\n", "line 3: '4x' in b is not a number"),
        ("a,b\n1.5x,2\n3,4\n5,6\n", "line 2: '1.5x' in a is not a number"),
        ("1,5\n2,25\n", "line 1: .* decimal mark or a delimiter"),
        ("a\tb\n1,234\t5\n2,345\t6\n", "line 2: .* decimals or thousands"),
        ("a;b\n1,5;2\n1.234;4\n", "line 3: .* both commas and points"),
        ("a,a\n1.5,2\n", "two columns are named 'a'"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 1: the header has 2 names"),
        (b"\x00\x01\x02\x00\x00\x09" * 9, "is not text"),
        (gzip.compress(b"a\n1.5\n" * 99, mtime=0)[:-9], "compressed data is damaged"),
    ],
)
def test_doubt_names_the_file_the_line_and_the_cause(read, content, message):
    with pytest.raises(ValueError, match=f"table.csv.*{message}"):
        read(content)


def test_a_long_file_is_read_exactly_and_its_faults_are_placed(read, rng):
    values = rng.normal(size=(90_000, 8))
    lines = ["a,b,c,d,e,f,g,h", *(",".join(map(repr, row)) for row in values.tolist())]
    lines.insert(50_000, "# a comment")
    np.testing.assert_equal(read("\n".join(lines))["h"][0], values[:, 7])
    lines[85_000] += ",1"
    with pytest.raises(ValueError, match="line 85001: expected 8 cells"):
        read("\n".join(lines))


def test_limits_on_size(read, monkeypatch):
    with pytest.raises(ValueError, match="unpacks to over 200 times"):
        read(gzip.compress(b"0\n" * 2**22) * 500)
    monkeypatch.setattr(source, "MOST_BYTES", 10)
    with pytest.raises(ValueError, match="over the limit"):
        read("x\n" + "1.5\n" * 9)


@settings(max_examples=300)
@given(
    shape=st.tuples(st.integers(1, 30), st.integers(1, 4)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    preamble=st.sampled_from(["", "# run 1\n", "\n\n"]),
    packed=st.booleans(),
    seed=st.integers(0, 99),
)
def test_generated_tables_come_back(read, shape, marks, encoding, ending, preamble, packed, seed):
    values = np.random.default_rng(seed).normal(size=shape) * 10.0 ** (seed % 12 - 6)
    names = [f"é{i}" for i in range(shape[1])]
    rows = [names, *([repr(v).replace(".", marks[1]) for v in row] for row in values.tolist())]
    text = preamble + "".join(marks[0].join(row) + "\n" for row in rows)
    content = text.replace("\n", ending).encode(encoding)
    run = read(gzip.compress(content) if packed else content)
    assert lists(run) == {name: [values[:, i].tolist()] for i, name in enumerate(names)}


@settings(max_examples=1000)
@given(st.lists(st.sampled_from([*'12.,;\t "#e-\n\n\n\0\xff', "NA", "x", "lp__", "chain", "1.5"])))
def test_any_text_is_read_or_refused_by_name(read, pieces):
    try:
        run = read("".join(pieces).encode("latin-1"))
    except source.ReadError as error:
        assert "table.csv" in str(error)
    else:
        assert sum(run.lengths) > 0
