"""What each point settles on in the long run: an equilibrium, a cycle, a torus or chaos.

`reduced` takes the conserved totals out of a model. `classifying` then advances a batch of `runs`, tries to
`capture` each on a stable equilibrium or cycle, judges the rest from a `window` of statistics, and enters the
results in `findings`. These modules share some words:

crossing    A point of the Poincare section: the end of a forcing period, or else a maximum of one state.
round       A stretch of 32 crossings, after which every run is examined. The kernels call it a leg.
transient   The early rounds, in which a run may be captured but no statistics are kept.
window      The rounds after the transient, in which a run carries a tangent vector.
swing       The range of a state over one round.
lag         A number of crossings, after which a run may have returned to where it was.
"""
