"""The statistical inequalities from which the security models are built."""
