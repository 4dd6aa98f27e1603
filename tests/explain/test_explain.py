import base64
import json
import re
import struct
import zlib
from html.parser import HTMLParser

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm

A = sp.random_array((400, 400), density=0.02, format="csr", rng=0)
GRAM = "C[i,k] = sum[j](A[i,j] * A[k,j])"
CHAIN = "y[i] = sum[j,k](A[i,j] * A[j,k] * x[k])"
TENSORS = {"A": A, "x": np.arange(400.0)}


def steps(*args, **options):
    return gm.explain(*args, **options).to_dict()["steps"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def all(self, wanted):
        return [attributes for tag, attributes in self.tags if tag == wanted]


def test_the_costs_and_a_row_for_each_kernel():
    report = gm.explain(CHAIN, TENSORS).to_dict()
    assert report["cost_as_planned"] < report["cost_as_written"] and report["seconds"] is None
    first, second = report["steps"]
    assert second["name"] == "y" and first["name"] in second["reads"]
    assert second["actual"] is None and "linalg.generic" in second["code"]
    (matrix,) = (x for x in second["operands"] if x["access"] == "A[i,j]")
    assert matrix["levels"][1] == {"index": "j", "format": "compressed", "protocol": "iterate"}


def test_analyze_adds_what_really_happened():
    gm.run(GRAM, TENSORS)
    explanation = gm.explain(GRAM, TENSORS, analyze=True)
    (step,) = json.loads(explanation.to_json())["steps"]
    actual = step["actual"]
    assert actual["entries"] == (A @ A.T).nnz <= step["estimated_entries"]
    assert actual["cache"] == "memory" and actual["peak_bytes"] >= 8 * actual["entries"]
    assert [x["conversion"] for x in step["operands"]].count("transposed") == 1
    assert "transposed" in str(explanation) and "1 of 1" in str(explanation)


def test_new_kernels_are_no_hits_in_memory():
    program = "s[i] = sum[j](log1p(A[i,j]) * cos(x[j]) * 3); y[i] = max[j](tanh(A[i,j] * s[j]) * i)"
    tensors = {"A": A.astype("f4").tocsc(), "x": TENSORS["x"].astype("i2")}
    for expected in {"miss", "disk"}, {"memory"}:
        found = steps(program, tensors, analyze=True)
        assert {step["actual"]["cache"] for step in found if "A" in step["reads"]} <= expected


def test_a_plan_alone_runs_nothing():
    huge = gm.from_coords(([0], [0]), 1.0, (10**9, 10**9))
    (step,) = steps("Y[i,j] = A[i,j] + sin(i * j)", {"A": huge}, format="dense")
    assert step["estimated_entries"] == pytest.approx(1e18)


def test_a_scalar_that_is_not_yet_known_keeps_its_name():
    total, scaled = steps("s = sum[i](x[i]); y[i] = exp(x[i] / s)", TENSORS)[-2:]
    assert total["name"] in scaled["reads"] and total["name"] in scaled["formula"]


def test_a_lazy_array_with_slices():
    x = gm.lazy(A)
    found = steps(((x @ x)[::2] * 2).reshape(-1).max(), analyze=True)
    assert "rearrange" in {step["kind"] for step in found}
    assert any(re.search(r"\[0:399:2, 0:400\]", step["formula"]) for step in found)
    assert found[-1]["shape"] == []


def test_a_sliced_run_has_one_row_a_kernel():
    program = "C[i,k] = sum[j](A[i,j] * A[k,j]); t = sum[i,k](sin(C[i,k]))"
    product = steps(program, TENSORS, analyze=True, memory_limit="150kB")[0]
    assert product["actual"]["calls"] > 1 and product["actual"]["entries"] == (A @ A.T).nnz
    assert product["shape"] == [400, 400]


@pytest.mark.parametrize("analyze", [False, True])
def test_duckdb_shows_its_sql(analyze):
    pytest.importorskip("duckdb")
    explanation = gm.explain(GRAM, TENSORS, analyze=analyze, backend="duckdb")
    (step,) = explanation.to_dict()["steps"]
    assert step["kind"] == "sql" and step["estimated_entries"] >= (A @ A.T).nnz
    assert "GROUP BY" in str(explanation) and "GROUP BY" in Page(explanation.to_html()).text
    assert not analyze or step["actual"]["entries"] == (A @ A.T).nnz


def test_dask_shows_its_parts():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(
        processes=False,
        n_workers=1,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address="127.0.0.1:0",
    ):
        (step,) = steps(GRAM, TENSORS, analyze=True, backend="dask")
    assert step["kind"] == "parts" and step["note"]
    assert step["actual"]["entries"] == (A @ A.T).nnz


def test_text_fits_80_columns():
    name = "a_very_long_name_" * 7
    program = f"y[i] = sum[j]({name}[i,j] * x[j]) + " + " + ".join(["x[i] * 1.2345"] * 9)
    text = str(gm.explain(program, {name: A, "x": TENSORS["x"]}))
    assert max(map(len, text.splitlines())) <= 80


def test_the_page_is_self_contained_and_keeps_the_users_text_as_text():
    comment = "# </pre><script>alert(1)</script> & <img src=x>"
    explanation = gm.explain(f"{comment}\nétape[i] = sum[j](A[i,j] * (i < j))", TENSORS)
    for html in explanation.to_html(), explanation._repr_html_():
        page = Page(html)
        assert comment in page.text and "étape[i]" in page.text
        assert not page.all("script") and not page.all("link") and "url(" not in html
        assert [image["src"][:5] for image in page.all("img")] == ["data:"]
        anchors = {f"#{article['id']}" for article in page.all("article")}
        assert {link["href"] for link in page.all("a")} == anchors
        assert page.all("details") == [{}] and "linalg.generic" in page.text


@pytest.mark.parametrize("matrix", [sp.eye_array(128), np.kron(np.eye(128), np.ones((9, 9)))])
def test_the_picture_shows_where_the_entries_are(matrix):
    (image,) = Page(gm.explain("t = sum[i,j](A[i,j])", {"A": matrix}).to_html()).all("img")
    png = base64.b64decode(image["src"].partition(",")[2])
    start = png.index(b"IDAT") + 4
    (length,) = struct.unpack(">I", png[start - 8 : start - 4])
    rows = np.frombuffer(zlib.decompress(png[start : start + length]), np.uint8)
    assert np.array_equal(rows.reshape(128, 129)[:, 1:] > 0, np.eye(128))


def test_mistakes():
    with pytest.raises(gm.ProgramError, match="analyze must be"):
        gm.explain(GRAM, TENSORS, analyze="yes")
    with pytest.raises(gm.ProgramError, match="no option 'thread'"):
        gm.explain(GRAM, TENSORS, thread=2)


@pytest.mark.parametrize("backend", ["mlir", "duckdb"])
@pytest.mark.parametrize("far_columns", [0, 2])
def test_guarded_steps_and_how_many_entries_were_redone(backend, far_columns):
    far = 1e9 + np.random.default_rng(0).random((4000, far_columns))
    X = sp.hstack([far, sp.random_array((4000, 3000), density=0.002, rng=0)], format="csr")
    tensors = {"X": X, "w": np.linspace(1, 2, 4000), "m": X.mean(axis=0)}
    text = "v[j] = sum[i](w[i] * (X[i,j] - m[j]) ** 2)"
    planned = gm.explain(text, tensors, backend=backend)
    assert "guarded" in str(planned) and "redone" not in str(planned)
    assert [x["name"] for x in planned.to_dict()["steps"] if x["guarded"]] == ["v"]
    measured = gm.explain(text, tensors, analyze=True, backend=backend)
    (redo,) = (x for x in measured.to_dict()["steps"] if x["kind"] == "redo")
    assert redo["actual"]["entries"] == far_columns
    for shown in (str(measured), Page(measured.to_html()).text):
        assert f"{far_columns} entries redone" in shown
