"""Tables and plots. They come back as text, bytes and figures."""
