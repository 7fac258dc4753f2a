"""Which tables and figures a study gets, their files, and the page."""
