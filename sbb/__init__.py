"""Global optimisation of multi-period AC optimal power flow."""
