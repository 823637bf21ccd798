"""Message passing between large crossed factors: its iteration, and the marginal likelihood that it gives."""
