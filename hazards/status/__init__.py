"""Monthly moves between payment states."""
