import pytest

from runs import save, skip_reports, toy_trials


@pytest.fixture(autouse=True)
def work_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)


@pytest.fixture
def no_report(monkeypatch):
    skip_reports(monkeypatch)


@pytest.fixture
def toy(tmp_path):
    """The overrides that read a small, easy data set."""
    return save(tmp_path / "toy.npz", toy_trials())
