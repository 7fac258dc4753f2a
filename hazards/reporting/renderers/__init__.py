"""A table in each format: text, Markdown, HTML, LaTeX, CSV, Word and Excel."""
