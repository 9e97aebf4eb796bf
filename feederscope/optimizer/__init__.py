"""The corrective optimal power flow."""
