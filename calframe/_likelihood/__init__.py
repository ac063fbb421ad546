"""The measurements' likelihood, and its maximum over θ and the hyperparameters."""
