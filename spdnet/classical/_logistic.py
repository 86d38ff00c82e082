from spdnet.classical._linear import LogisticRegression  # noqa: F401
