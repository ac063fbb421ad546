"""What estimators and norms see."""
