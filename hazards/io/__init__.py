"""Readers of loans, panels, market series and scenarios, for the library and for studies."""
