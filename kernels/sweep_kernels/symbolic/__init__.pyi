from .calculus import (
    directional as directional,
    gradient as gradient,
    jacobian as jacobian,
    without_overflow as without_overflow,
)
from .elimination import (
    Reduction as Reduction,
    SolutionFamily as SolutionFamily,
    Substitution as Substitution,
    reduce_system as reduce_system,
)
from .expr import (
    INF as INF,
    NAN as NAN,
    ONE as ONE,
    ZERO as ZERO,
    Expr as Expr,
    Operand as Operand,
    apply as apply,
    as_expr as as_expr,
    const as const,
    dump as dump,
    load as load,
    symbol as symbol,
    table as table,
    total as total,
    walk as walk,
    where as where,
)
from .functions import (
    all_of as all_of,
    any_of as any_of,
    ceil as ceil,
    differ as differ,
    entry as entry,
    equal as equal,
    exp as exp,
    floor as floor,
    interpolate as interpolate,
    larger as larger,
    log as log,
    maximum as maximum,
    minimum as minimum,
    polynomial as polynomial,
    sqrt as sqrt,
)
from .graph import (
    Interpreter as Interpreter,
    dependants as dependants,
    evaluate as evaluate,
    substitute as substitute,
    symbols_in as symbols_in,
)
from .identities import Identities as Identities, as_fraction as as_fraction, dot as dot
from .indexing import (
    array as array,
    element as element,
    free_indices as free_indices,
    index as index,
    length_of as length_of,
    name_of as name_of,
    shape_of as shape_of,
    size_of as size_of,
    source_of as source_of,
    split_subscript as split_subscript,
    subscripts_of as subscripts_of,
    sum_over as sum_over,
    tabulate as tabulate,
)
from .operations import (
    COMPARISONS as COMPARISONS,
    CONDITIONS as CONDITIONS,
    NONSMOOTH as NONSMOOTH,
    NUMPY as NUMPY,
    STEPWISE as STEPWISE,
)
from .polynomials import (
    Polynomial as Polynomial,
    Ring as Ring,
    TooHard as TooHard,
    as_expression as as_expression,
    by_powers as by_powers,
    negated as negated,
    plus as plus,
    variable as variable,
)
from .rounding import SAFETY as SAFETY, UNIT_ROUNDOFF as UNIT_ROUNDOFF, Rounding as Rounding
from .tape import Tape as Tape
from .terms import (
    CONSTANT as CONSTANT,
    Monomial as Monomial,
    Terms as Terms,
    expand as expand,
    ordered as ordered,
    product as product,
)
