"""The arithmetic of message passing between large crossed factors, on one chunk of rows."""
