"""Any program, on Clarabel or SCS."""
