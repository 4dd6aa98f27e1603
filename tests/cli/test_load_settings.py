"""`--load` takes options as error messages spell them."""

from galley_mlir.cli.inputs import read_file


def test_a_range_of_columns(tmp_path):
    path = tmp_path / "counts.csv"
    path.write_text("user,4,7,9\n1,0,2,0\n5,3,0,1\n")
    table, _ = read_file(str(path), ["kind=table", "header", "columns=list(range(1, 4))"])
    assert table.to_numpy().tolist() == [[0, 2, 0], [3, 0, 1]]
