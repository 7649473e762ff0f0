"""Systems of equations over arrays, which kernels run in loops."""
