"""At an extent of 10**12, a plan that visits a mask's coordinates would never end."""

import pytest

import galley_mlir as gm

N = 10**12
ENTRIES = {(0, 5): 1.0, (5, 5): 2.0, (5, N - 1): 3.0, (N - 1, 0): 4.0}


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("where(i == j, 0, H[i,j])", {(0, 5): 1, (5, N - 1): 3, (N - 1, 0): 4}),
        ("where(i < j, 0, H[i,j])", {(5, 5): 2, (N - 1, 0): 4}),
        ("where(v[i] > 0, 0, H[i,j])", {(0, 5): 1, (N - 1, 0): 4}),
        ("where(v[i] == 0, H[i,j], 0)", {(0, 5): 1, (N - 1, 0): 4}),
        ("H[i,j] - H[i,j] * (i == j)", {(0, 5): 1, (5, N - 1): 3, (N - 1, 0): 4}),
        ("H[i,j] + v[i] * (i == j)", {**ENTRIES, (5, 5): 9}),
    ],
)
def test_only_stored_entries_are_visited(body, expected):
    tensors = {
        "H": gm.from_coords(list(zip(*ENTRIES, strict=True)), list(ENTRIES.values()), (N, N)),
        "v": gm.from_coords([[5]], [7.0], (N,)),
    }
    (rows, columns), values = gm.run(f"C[i,j] = {body}", tensors).to_coords()
    assert dict(zip(zip(rows, columns, strict=True), values, strict=True)) == expected
