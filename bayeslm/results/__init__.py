"""`Fit` and `Posterior`, the results that users hold."""
