"""The nonlinear filters, one to a file."""
