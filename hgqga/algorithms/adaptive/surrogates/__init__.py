"""The surrogates: cheap models of the objective and the limits, and steps on those models."""
