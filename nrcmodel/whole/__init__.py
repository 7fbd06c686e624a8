"""The whole model as one convex program: the shortcut past DCA, and when to take it."""
