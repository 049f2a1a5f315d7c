"""Layouts and inner loops for a CPU, and what XLA needs to compile them well."""
