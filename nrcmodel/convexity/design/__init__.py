"""The design of B, and the envelopes that follow from it."""
