"""Users' files: tables of readings in and out, and graphs in."""
