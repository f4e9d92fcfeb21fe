"""The paper's experiments, and cross-validation of backends."""
