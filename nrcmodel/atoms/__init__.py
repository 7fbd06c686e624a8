"""What users write: penalties psi1 − (psi2 □ phi)(arg), operators and extrapolated losses."""
