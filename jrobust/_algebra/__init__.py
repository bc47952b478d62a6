"""Riccati and Lyapunov equations, and system norms."""
