"""The discretization methods, the Expansion they return, and its errors."""
