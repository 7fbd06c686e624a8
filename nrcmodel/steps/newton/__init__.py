"""The semismooth Newton step."""
