from .envelope_lu import (
    EnvelopeLU as EnvelopeLU,
    SparseMatrix as SparseMatrix,
    TooDense as TooDense,
    matrix_of as matrix_of,
)
from .hurwitz import (
    characteristic_polynomial as characteristic_polynomial,
    stability_tests as stability_tests,
)
from .krylov import (
    Operator as Operator,
    Radius as Radius,
    eigenvectors as eigenvectors,
    spectral_radius as spectral_radius,
)
from .linear import (
    LU as LU,
    Matrix as Matrix,
    entries as entries,
    irreducible_blocks as irreducible_blocks,
    pattern as pattern,
    submatrix as submatrix,
)
from .log_newton import SCALE as SCALE, LogNewton as LogNewton
from .perron import closed_form_radius as closed_form_radius, perron_vectors as perron_vectors
from .roots import positive_roots as positive_roots
from .runs import (
    PLUS_ONE as PLUS_ONE,
    Runs as Runs,
    SlotMemory as SlotMemory,
    Slots as Slots,
    by_factors as by_factors,
    cleared as cleared,
    joined as joined,
    merged as merged,
    products as products,
    runs_kernel as runs_kernel,
    transposed as transposed,
)
from .spectrum import (
    eigenvalues as eigenvalues,
    inverses as inverses,
    log_multiplier as log_multiplier,
    matrix_products as matrix_products,
    solutions as solutions,
)
