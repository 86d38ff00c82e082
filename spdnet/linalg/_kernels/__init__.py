"""The CPU kernels. Numba is slow to import, so import this package only to run one."""

from spdnet.linalg._kernels._eigh_alone import solving
from spdnet.linalg._kernels._entrywise import (
    FUNCTIONS,
    add,
    find_floors,
    gather,
    resize,
    scale_eigenvectors,
    weigh_gradient,
)
from spdnet.linalg._kernels._jacobi import sweep_sets
from spdnet.linalg._kernels._launch import (
    FIRST_POINTER,
    Work,
    align,
    blas_fills_registers,
    lanes_of,
    register_bytes,
    run_jobs,
)
from spdnet.linalg._kernels._long_rows import SUM_VECTORS, multiply_long_rows, scatter
from spdnet.linalg._kernels._matrices import measuring
from spdnet.linalg._kernels._products import diagonals, multiply
