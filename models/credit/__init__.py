"""Credit risk: default dependence, portfolio loss, and default prediction."""
