"""Reads one draft in place of all that differ from it only in index names and argument order.

>>> case = example("y[i] = sum[j](A[i,j] * x[j]) / sum[k](x[k] * A[i,k])")
>>> case.show(share_drafts(case.drafted, case.catalog))
$1[i] = sum[j](A[i,j] * x[j])
y[i] = $1[i] / $1[i]
"""

from __future__ import annotations

from dataclasses import replace

from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.logical.analysis.catalog import Catalog


def share_drafts(query: LogicalQuery, catalog: Catalog) -> LogicalQuery:
    return replace(query, body=catalog.share(query.body))
