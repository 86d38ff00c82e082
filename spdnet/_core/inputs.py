"""The kind of an input: the one rule for "signals or covariances". It needs no torch."""

from typing import Any

import numpy as np

_SAMPLE = 15
# Relative to the largest entry. Signals are skew by about 1; the checks name any lesser fault.
_ASYMMETRY = 1e-2


def holds_covariances(X: Any) -> bool:
    """Whether an array or a tensor ``(N, ..., rows, columns)`` holds covariances and not signals.

    It does if it is square and most of a sample is symmetric, so a few faulty trials do not count.

    >>> holds_covariances(np.eye(3)[None]), holds_covariances(np.arange(9.0).reshape(1, 3, 3))
    (True, False)
    """
    if X.ndim < 3 or X.shape[-1] != X.shape[-2]:
        return False
    sample = X[np.unique(np.linspace(0, len(X) - 1, min(len(X), _SAMPLE)).astype(int))]
    if hasattr(sample, "detach"):
        sample = sample.detach().cpu().double()
    sample = np.asarray(sample, np.float64).reshape(-1, *X.shape[-2:])
    sample = sample[np.isfinite(sample).all((1, 2)) & sample.any((1, 2))]
    skew = np.abs(sample - sample.transpose(0, 2, 1)).max((1, 2), initial=0)
    is_symmetric = skew <= _ASYMMETRY * np.abs(sample).max((1, 2), initial=0)
    return 2 * int(is_symmetric.sum()) >= len(sample)
