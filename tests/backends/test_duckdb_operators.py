import itertools

import numpy as np
import pytest

from galley_mlir.backends.duckdb.operators import operator_sql
from galley_mlir.backends.duckdb.scope import SqlScope
from galley_mlir.backends.duckdb.types import constant, sql_type
from galley_mlir.ir.operators import CAST, OPERATORS, POWER
from tests.edge_values import DTYPES, assert_same_values, edge_grid, edge_values, signatures

duckdb = pytest.importorskip("duckdb")
pytestmark = pytest.mark.filterwarnings("ignore")
REAL_DTYPES = [dtype for dtype in DTYPES if dtype.kind != "c"]


@pytest.fixture(scope="module")
def connection():
    with duckdb.connect(config={"threads": 1}) as connection:
        yield connection


def in_sql(connection, op, arrays, dtype):
    connection.register("input", {f"a{k}": array for k, array in enumerate(arrays)})
    names = [f"a{k}" for k in range(len(arrays))]
    columns = [
        f"coalesce({name}, 'nan') AS {name}" if array.dtype.kind == "f" else name
        for name, array in zip(names, arrays, strict=True)
    ]
    sql, scope = f"SELECT {', '.join(columns)} FROM input", SqlScope()
    value = operator_sql(op, names, [array.dtype for array in arrays], dtype, scope)
    for projection in [*scope.projections(), f"{value} AS v"]:
        sql = f"SELECT {projection} FROM ({sql})"
    result = connection.execute(sql).fetchnumpy()["v"]
    assert not np.ma.is_masked(result)
    return result


@pytest.mark.parametrize("name", [name for name in OPERATORS if name != "cast"])
def test_every_signature_matches_numpy_on_edge_values(connection, name):
    op = OPERATORS[name]
    for inputs, output in signatures(op, REAL_DTYPES):
        arrays = edge_grid(inputs)
        if op == POWER and output.kind == "i":
            arrays = [array[arrays[1] >= 0] for array in arrays]
        expected = np.asarray(op.function(*arrays)).astype(output)
        assert_same_values(in_sql(connection, op, arrays, output), expected, arrays, ulps=16)


def test_casts_match_astype_and_never_raise(connection):
    for source, target in itertools.product(REAL_DTYPES, repeat=2):
        values = edge_values(source)
        actual = in_sql(connection, CAST, [values], target)
        if source.kind == "f" and target.kind in "iu":
            fits = (values > np.iinfo(target).min - 1) & (values < np.iinfo(target).max)
            values, actual = values[fits], actual[fits]
        assert_same_values(actual, values.astype(target), [values])


@pytest.mark.parametrize("dtype", REAL_DTYPES, ids=sql_type)
def test_constants_keep_their_value(connection, dtype):
    values = edge_values(dtype)
    sql = f"SELECT unnest([{', '.join(map(constant, values))}]) AS v"
    assert_same_values(connection.execute(sql).fetchnumpy()["v"], values, [values])
