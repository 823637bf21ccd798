"""What a fit returns. Knows nothing of how the fit was run."""
