"""Steps that need only gradients and proximal operators, and their exact special cases."""
