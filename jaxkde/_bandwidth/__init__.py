"""The paper: kernels, zeta, criteria and selectors; and a rule for many dimensions."""
