"""Study files, composed by Hydra, and the analyses that run on them."""
