import bz2
import gzip
import lzma
import subprocess
import sys

import numpy as np
import pytest

import galley_mlir as gm
from galley_mlir.io.text import blocks

CLEAN = "0 1 1.5\n1 2 -200\n2 0 0.25\n"
MATRIX = [[0, 1.5, 0], [0, 0, -200], [0.25, 0, 0]]
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture
def load(tmp_path, any_size):
    def write_and_load(content, name="graph.txt", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return gm.load(path, **options)

    return write_and_load


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.strip(),
        CLEAN + "\x1a",
        *(
            CLEAN.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        ("# Größe €\n" + CLEAN).encode("cp1252"),
        *(
            CLEAN.replace("\n", end)
            for end in ("\r\n", "\r", "\r\r\n", "\n\n", " \n  ", " # why\n")
        ),
        *(CLEAN.replace(" ", gap) for gap in ("\t", ",", ", ", " ; ", "|", "   ", " \t", "\xa0")),
        *(CLEAN.replace(" ", gap).replace(".", ",") for gap in (";", "\t", " ")),
        gzip.compress(CLEAN.encode(), mtime=0),
        bz2.compress(CLEAN.encode()),
        lzma.compress(CLEAN.encode()),
        "% one\n0 1 1.5\n// two\n1 2 -200\n# 7 7 7\n2 0 0.25\n",
        "Roads of the county, 2024\n\nfrom to km\n" + CLEAN,
        "sep=;\nVon;Nach;Länge\n0;1;1,5;\n;;;\n1;2;-200;\n2;0;,25;\n",
        '"a","b","w"\n"0","1","1,5"\n"1","2","-200"\n"2","0","0,25"\n',
        "WEIGHT,Source,Target\n1.5,0,1\n-200,1,2\n.25,2,0\n",
        "Id,Source,Target,Type,Weight\ne,0,1,x,1.5\nf,1,2,x,-200\ng,2,0,y,0.25\n",
        ",u,v,w\n0,0,1,1.5\n1,1,2,-200\n2,2,0,0.25\n",
        ",0,1,1.5\n,1,2,-200\n,2,0,0.25\n",
        "0 1 +1.5D+00\n1 2 \u22122d2\n2 0 2.5000-001\n",
        "0.0e+00 1.0 1.5\n1 2. -2E2\n+2 00 0.25\n",
    ],
)
def test_a_file_as_people_save_it_reads_as_a_clean_one(load, content):
    assert load(content).to_numpy().tolist() == MATRIX


@pytest.mark.parametrize(
    "content",
    [
        BANNER.upper() + "3 3 3\n1 2 1.5D0\n2 3 -2d+02\n3 1 .25",
        (BANNER + "3\t3\t3\r\n1\t2\t1,5\r\n% c\r\n2\t3\t-200\r\n3\t1\t0,25\r\n").encode("utf-16"),
        "A title\n" + BANNER.replace(" ", ";") + "3;3;3;;\n1;2;1,5;;\n2;3;-200;;\n3;1;0,25;;\n",
        BANNER.replace("coordinate", "array") + "3 3\n0\n0\n0,25\n1,5\n0\n0\n0\n-200\n0\n",
    ],
)
@pytest.mark.parametrize("name", ["a.MTX", "a.txt"])
def test_matrix_market_as_people_save_it(load, content, name):
    assert load(content, name).to_numpy().tolist() == MATRIX


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0 1\n\n# c\n1 2 3\n2 0\n", "line 4: expected 2 fields"),
        ("0 1 2\r\n1 2\r\n", "line 2: expected 3 fields"),
        ("3 2\n0 1 1\n1 2 1\n", "line 1: .*skip_rows"),
        ("#REF! 1\n1 2\n2 0\n", "line 1: .*#REF!"),
        ("about 0 1\n1 2\n2 0\n", "line 1: expected 2"),
        ("from,to,weight\n0,1,\n1,2,\n", "line 2: expected 3"),
        ("from,to,km,fare\n0,1,2,19\n", "line 2: .*columns="),
        ("0 1\n1 x\n2 0\n", "line 2: .*ids='names'"),
        ("x 1\n1 2\n2 0\n", "line 1: .*ids='names'"),
        ("0 1\n1 0x10\n2 0\n", "line 2: .*0x10"),
        ("0 1\n1.5 2\n", "line 2: .*whole number"),
        ("0 1\n1 -2\n", "line 2: .*below 0"),
        ("0 1\n1 99999999999999999999\n", "line 2: .*names"),
        ("0,1,2\n1,,3\n", "line 2: .*empty"),
        ("0 1 2\n1 2 3x\n", "line 2: the value '3x'"),
        ("0 1 2\n1 2 1.2.3\n", "line 2: the value"),
        ("0\t1\t2\n1\t2\t1,234\n", "line 2: .*decimal="),
        ("0;1;2,5\n1;2;1.234\n", "line 2: .*decimal="),
        ("0;1;2,5\n1;2;1.5\n", "line 2: the value"),
        ("0;1;3\n1;2;1.200\n", "line 2: .*decimal="),
        ("0;1;2\n1.000;2;1\n", "line 2: .*decimal="),
        ("left,right\nann,bob\nbob,cy\n", "line 1: .*header=True"),
        ("ann likes bob\nbob likes cy\n", "line 1: .*ndim=3"),
        ("ann,bob\nbob,cy,1\ncy,ann,2\n", "line 1: expected 3"),
        ("# nothing\n", "no entries"),
        (b"\x00\x00\x01\x02" * 9, "binary"),
        (CLEAN.encode("utf-16")[:-1], "decoded"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        (BANNER + "2 2 1000000000000\n1 1 1\n", "line 3: .*ends after 1 entries"),
        (BANNER + "2 2 1\n1 1 1 7\n", "line 3: expected 3"),
        (BANNER.replace("real", "integer") + "2 2 1\n1 1 1.5\n", "line 3: .*integer"),
        (BANNER.replace("general", "symmetric") + "2 3 0\n", "line 2: .*square"),
        (BANNER.replace("coordinate", "array") + "1000000 1000000\n1\n", "line 3: .*ends"),
    ],
)
def test_a_broken_or_ambiguous_file_names_the_line_and_the_mend(load, content, message):
    with pytest.raises(gm.FileFormatError, match=f"graph.txt.*{message}"):
        load(content)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_blocks_may_differ_and_lines_are_counted_across_them(load, monkeypatch, end):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 501)
    lines = [f"{n} {n + 1} {n}" for n in range(2000)]
    lines[900] += ".5 # a comment"
    lines[1200:1200] = ["", "# more"]
    expected = np.arange(2000.0)
    expected[900] += 0.5
    assert (load(end.join(lines)).to_scipy().diagonal(1) == expected).all()
    for bad in "1 2 x", "1 -2 3":
        with pytest.raises(gm.FileFormatError, match="line 1801:"):
            load(end.join([*lines[:1800], bad, *lines[1800:]]))


def test_an_edge_list_is_square_and_directed_with_ids_as_written(load):
    graph = load("1 3\n1 3\n2 1\n")
    assert (graph.shape, graph.dtype, graph.to_coords()[1].tolist()) == ((4, 4), np.int64, [2, 1])
    assert load("1 3\n2 1\n", base=1, shape=(2, 3)).to_numpy().tolist() == [[0, 0, 1], [1, 0, 0]]
    assert load("0 1\n0 1\n", dtype=bool).to_numpy().tolist() == [[False, True], [False, False]]
    assert load("0 1 2.0\n", fill_value=np.inf).to_numpy()[0].tolist() == [np.inf, 2]
    assert load(f"0 {10**12}\n").shape == (10**12 + 1,) * 2
    assert load("source,target\n", shape=(2, 2)).nnz == 0


def test_symmetrising_doubles_neither_loops_nor_edges_listed_both_ways(load):
    graph = load("0 0 4\n0 1 2\n1 0 2\n2 1 -3\n", symmetric=True)
    assert graph.to_numpy().tolist() == [[4, 2, 0], [2, 0, -3], [0, -3, 0]]


@pytest.mark.parametrize(
    "content",
    [
        "Zoë,Al B\nCy,Zoë\n",
        'Source, Target\n"Zoë", "Al B"\n# a,b\n Cy ,Zoë\n',
        "My friends\nZoë\tAl B\nCy\tZoë\n".encode("utf-16"),
        'Zoë  "Al B"\nCy Zoë\n',
        "from,to,note\nZoë,Al\xa0B,x\nCy,Zoë,y\n",
        "p;q;r\nZoë;Al B;1\nCy;Zoë;1\n",
    ],
)
def test_names_are_numbered_as_they_appear(load, content):
    graph, names = load(content, return_names=True)
    assert names == ["Zoë", "Al B", "Cy"]
    assert graph.to_numpy().tolist() == [[0, 1, 0], [0, 0, 0], [1, 0, 0]]


def test_a_code_page_is_guessed_aloud_only_where_it_matters(load):
    content = "Zoë,Al\nAl,Cy\n".encode("cp1252")
    assert load(content).nnz == 2
    with pytest.warns(UnicodeWarning, match="encoding="):
        assert load(content, return_names=True)[1][0] == "Zoë"
    assert load("Łódź,Al\n".encode("cp1250"), encoding="cp1250", return_names=True)[1][0] == "Łódź"


def test_options_settle_what_is_ambiguous(load):
    assert load("0\t0\t1,234\n", decimal=",").item() == 1.234
    assert load("0\t0\t1,234\n", decimal=".").item() == 1234
    assert load("0;0;1.234,5\n").item() == 1234.5
    assert load("a,b\nc,d\n", header=True).nnz == 1 and load("a,b\nc,d\n", header=False).nnz == 2
    assert load("3 2\n0 1 1\n", skip_rows=1).nnz == 1
    assert load("70 5\n", ids="names", return_names=True)[1] == ["70", "5"]
    assert load("0 1 2\n", ndim=3).shape == load("0 1 2 7\n").shape == (1, 2, 3)
    assert load("t,u,v,w\nnoon,0,0,5\n", columns=["U", "v", 3]).item() == 5
    assert load("1,2\n3,4.5\n", kind="table").to_numpy().tolist() == [[1, 2], [3, 4.5]]
    assert load("label\n3\n4\n").to_numpy().tolist() == [3, 4]
    facts, names = load("a r b\nb r c\n", ndim=3, return_names=True)
    assert (facts.shape, names) == ((2, 1, 2), (["a", "b"], ["r"], ["b", "c"]))


@pytest.mark.parametrize(
    "options",
    [
        {"base": "1"},
        {"base": 1},
        {"shape": (2, 2)},
        {"shape": ()},
        {"dtype": "int8"},
        {"dtype": "text"},
        {"kind": "xls"},
        {"kind": "npy"},
        {"encoding": "hex"},
        {"delimiter": "ab"},
        {"columns": [0, 9]},
        {"columns": "uv"},
        {"ndim": 1},
        {"memory_limit": "lots"},
        {"shape": (3, 4), "symmetric": True},
    ],
)
def test_bad_options(load, options):
    with pytest.raises(gm.GalleyError):
        load(CLEAN, **options)


@pytest.mark.parametrize("line", [b"0 0\n", b"\n", b"# x\n", b"1"])
def test_data_that_unpacks_past_the_limit_is_refused(load, line):
    with pytest.raises(gm.MemoryLimitError, match="memory_limit"):
        load(gzip.compress(line * 3_000_000, 1), memory_limit="2MB")


def test_paths_that_are_no_files(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent") as caught:
        gm.load(tmp_path / "absent.mtx")
    assert isinstance(caught.value, gm.FileFormatError)
    for path in tmp_path, 3:
        with pytest.raises(gm.FileFormatError):
            gm.load(path)


def test_arrow_is_imported_only_to_read_text_and_pandas_never(tmp_path):
    (tmp_path / "a.txt").write_text("0  1 # untidy\n")
    code = (
        "import sys, galley_mlir as gm; assert 'pyarrow' not in sys.modules; "
        "gm.save('b.txt', gm.load('a.txt', dtype=float)); assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


@pytest.mark.parametrize("first", ["n/a", '""', "#DIV/0!", "about 1.5", "\uff11"])
def test_a_bad_first_value_of_a_vector_is_not_taken_for_a_header(tmp_path, first):
    (tmp_path / "x.csv").write_text(f"{first}\n2.5\n3\n4\n", "utf-8")
    with pytest.raises(gm.FileFormatError, match="line 1"):
        gm.load(tmp_path / "x.csv")
    assert gm.load(tmp_path / "x.csv", skip_rows=1).to_numpy().tolist() == [2.5, 3, 4]


def test_an_accent_is_the_same_however_it_is_encoded(tmp_path):
    (tmp_path / "n.csv").write_text("from,to\nZo\u00eb,ann\nann,Zoe\u0308\n", "utf-8")
    assert gm.load(tmp_path / "n.csv", return_names=True)[1] == ["Zo\u00eb", "ann"]


def test_a_code_fence_and_no_break_spaces_between_thousands(tmp_path):
    (tmp_path / "t.tsv").write_text("```\n0\t1\t3\u00a0000\n1\t0\t2\u00a0500\n```\n", "utf-8")
    assert gm.load(tmp_path / "t.tsv").to_numpy().tolist() == [[0, 3000], [2500, 0]]


@pytest.mark.parametrize("shape", [(700, 700), (3, 2**40, 50), (2**20,)])
def test_a_large_shuffled_list_with_duplicates(tmp_path, shape):
    generator = np.random.default_rng(0)
    coords = [generator.integers(min(n, 999), size=300_000) * (n // min(n, 999)) for n in shape]
    values = generator.integers(1, 9, 300_000)
    rows = np.column_stack([*coords, values]).tolist()
    (tmp_path / "t.txt").write_text("\n".join(" ".join(map(str, row)) for row in rows))
    loaded = gm.load(tmp_path / "t.txt", shape=shape).to_coords()
    np.testing.assert_equal(loaded, gm.from_coords(coords, values, shape).to_coords())
