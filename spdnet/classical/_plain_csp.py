"""CSP's commonest case in one LAPACK call: two classes of sound, full-rank matrices in an array.

That fit takes under a millisecond, so the count of calls decides its speed. Whatever is not plain
is left to the general fit, which checks each trial; a test holds the two equal.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from spdnet.classical._units import SURELY_ALIKE

# Of the ratio of the means' eigenvalues, and of λ from 0 and 1: well clear of any loss of rank.
_CLEARANCE = {np.dtype(np.float32): 1e-6, np.dtype(np.float64): 1e-9}


def solve_plain_csp(X: Any, y: Any, n_filters: int) -> tuple[np.ndarray, dict[str, Tensor]] | None:
    """The classes and the fitted tensors of `CSP`, or None."""
    # Slow to import. NumPy has another BLAS, whose idle threads would hold up these ones.
    from scipy.linalg.blas import dgemm, sgemm
    from scipy.linalg.lapack import dsygvd

    if not (type(X) is type(y) is np.ndarray and X.ndim == 3 and X.dtype in _CLEARANCE):
        return None
    count, n, columns = X.shape
    if not (count and n == columns > 0 and y.shape == (count,) and y.dtype.kind in "biuU"):
        return None
    classes = np.sort(y)[:: max(count - 1, 1)].copy()
    members = y == classes[:, None]
    sizes = members.sum(1, keepdims=True)
    if len(classes) < 2 or sizes.sum() != count or not X[:, 0, 0].all():
        return None
    # A trial that is not finite or not symmetric leaves its mark on the mean of its class.
    gemm = sgemm if X.dtype == np.float32 else dgemm
    means = gemm(1, X.reshape(count, -1).T, (members / sizes).T).T.reshape(2, n, n)
    with np.errstate(all="ignore"):
        skew = (means - means.swapaxes(1, 2)).max()
    total = np.add(means[0], means[1], dtype=np.float64)
    power = total.diagonal()
    lowest, highest = power.min(), power.max()
    if not (skew <= 8 * np.finfo(X.dtype).eps * lowest and highest <= SURELY_ALIKE * lowest):
        return None
    values, filters, failure = dsygvd(means[0], total)
    clearance = _CLEARANCE[X.dtype]
    # The filters' sum of squares is the trace of the inverse, and bounds the least eigenvalue.
    if failure or not np.square(filters).sum() * power.sum() * clearance < 1:
        return None
    gaps = (values - 0.5) ** 2
    order = (-gaps).argsort(kind="stable")
    values, gaps, filters = values[order], gaps[order], filters.T[order]
    if not clearance**2 < gaps[0] < 0.25 - clearance:
        return None
    sizes = abs(filters)
    leading = (sizes >= (1 - 1e-4) * sizes.max(1, keepdims=True)).argmax(1)
    filters *= np.sign(filters[np.arange(n), leading])[:, None]
    logits = np.log(values / (1 - values)) ** 2
    fitted = {
        "basis_": filters,
        "mixing_": dgemm(1, total.T, filters.T).T,
        "rotation_": np.eye(n, min(n_filters, n)),
        "eigenvalues_": values,
        "riemann_shares_": logits / logits.sum(),
        "euclid_shares_": gaps / gaps.sum(),
    }
    return classes, {k: torch.from_numpy(v.astype(X.dtype, copy=False)) for k, v in fitted.items()}
