"""Optimal control: the functions of time that minimise an outcome, found with the adjoint of `gradient`."""
