"""What each table holds, whatever its format."""
