"""Time series: short rates, temperatures and long memory."""
