from __future__ import annotations

from collections.abc import Sequence

from sweep_kernels.expr import Expr


def regroup(roots: Sequence[Expr], varying: Sequence[Expr]) -> list[Expr]:
    return list(roots)
