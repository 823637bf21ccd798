"""The saved fit. docs/formats.md describes it."""
