"""Graphs, and builders for the common ones."""

from .graph import Graph as Graph
