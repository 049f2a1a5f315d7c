"""Whole jobs for physicists: thermodynamics and ground states, each with its pilot."""
