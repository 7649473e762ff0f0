from .compiling import compiled as compiled
from .formula import (
    Formula as Formula,
    MatrixFormula as MatrixFormula,
    eagerly as eagerly,
    named as named,
    select as select,
    unknowns as unknowns,
)
