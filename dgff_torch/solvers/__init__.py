"""Numerics that know no graphs. Private: use the names that dgff_torch exports."""
