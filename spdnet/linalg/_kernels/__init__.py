"""The CPU kernels. Numba is slow to import, so import this package only to run one."""

from spdnet.linalg._kernels._eigh import solve
from spdnet.linalg._kernels._jacobi import sweep_sets
from spdnet.linalg._kernels._launch import launch, register_bytes
from spdnet.linalg._kernels._matrices import measure
from spdnet.linalg._kernels._products import chain, diagonals, scatter
