"""The paper's estimator: one-point filter, three-point refinement, dual-space solver."""
