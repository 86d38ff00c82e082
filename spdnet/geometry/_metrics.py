"""The metrics by name."""

from spdnet.geometry._euclid import Euclid
from spdnet.geometry._logchol import LogCholesky
from spdnet.geometry._logeuclid import LogEuclid
from spdnet.geometry._metric import Metric
from spdnet.geometry._riemann import Riemann
from spdnet.geometry._wasserstein import Wasserstein

METRICS: dict[str, Metric] = {
    "riemann": Riemann(),
    "logeuclid": LogEuclid(),
    "logchol": LogCholesky(),
    "wasserstein": Wasserstein(),
    "euclid": Euclid(),
}


def get_metric(name: str) -> Metric:
    if not isinstance(name, str) or name not in METRICS:
        raise ValueError(f"Unknown metric {name!r}: choose one of {', '.join(METRICS)}.")
    return METRICS[name]
