"""The structural models' commands: their papers' tables and figures, and parameter sweeps."""
