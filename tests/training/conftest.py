import pytest

from runs import save, settings, skip_reports
from spdnet.training import evaluate, train


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Cross-validates trials by a protocol, or trains on them with "hold_out"; no report."""
    skip_reports(monkeypatch)

    def run(trials, model, protocol="hold_out", **changes):
        save(tmp_path / "data.npz", trials)
        own = (
            {"test_size": 0.5} if protocol == "hold_out" else {"protocol": protocol, "n_splits": 4}
        )
        config = settings(model, **own | changes)
        config |= {"output_dir": tmp_path / "run", "overwrite": True}
        config |= {"data": {"name": "arrays", "path": tmp_path / "data.npz"}}
        return (train if protocol == "hold_out" else evaluate)(config)

    return run
