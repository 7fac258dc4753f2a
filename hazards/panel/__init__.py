"""The quarterly loan panel: who is at risk when, and with which covariates."""
