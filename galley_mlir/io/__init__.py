"""`load` and `save`: Matrix Market, FROSTT, edge and coordinate lists, `.npy` and `.npz`.

The rooms import in one direction: `text` < `layout` < `checks` < `formats`. A list, FROSTT file or
table goes through these stages, which `formats.coordinate_list` runs in order:

1. `text.blocks` unpacks and decodes the file into blocks of whole lines.
2. `text.dialect` finds the delimiter and the decimal mark in the first lines.
3. `layout.header` finds the titles and the header there, and gives a `Preview`.
4. `layout.column_choice` says which columns are the ids and the value.
5. `text.table` reads those columns of the whole file, and `text.names` numbers the names.
6. `checks` refuses the file if its rows contradict a guess of stages 3 and 4.
7. `formats.entries` builds the storage.

Matrix Market declares its layout, so it skips stages 3 and 4, and checks only counts and ranges.
"""

from galley_mlir.io.loading import load
from galley_mlir.io.saving import save

__all__ = ["load", "save"]
