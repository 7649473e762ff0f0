from .derivatives import (
    READS as READS,
    ArrayGraph as ArrayGraph,
    Arrays as Arrays,
    Assignment as Assignment,
    Rule as Rule,
    chained as chained,
    element_count as element_count,
    evaluate_all as evaluate_all,
    pull_back_all as pull_back_all,
    reads_in as reads_in,
)
from .evaluation import (
    constant_values as constant_values,
    evaluate_indexed as evaluate_indexed,
    flat_positions as flat_positions,
    outer_bounds as outer_bounds,
    transfer_ends as transfer_ends,
)
from .linearisation import (
    UNDEFINED as UNDEFINED,
    Contribution as Contribution,
    Dependence as Dependence,
    LinearMap as LinearMap,
    summed as summed,
)
from .system import (
    ArrayData as ArrayData,
    ArraySystem as ArraySystem,
    ClosedSystem as ClosedSystem,
    Definition as Definition,
    Transfer as Transfer,
)
from .writing_out import ElementWriter as ElementWriter
