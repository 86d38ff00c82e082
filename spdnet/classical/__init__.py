"""Estimators with a closed-form fit, each an ``nn.Module`` and a scikit-learn estimator at once."""
