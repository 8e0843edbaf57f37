"""Bases and frames, one file per family. Private: use the names that dgff_torch exports."""
