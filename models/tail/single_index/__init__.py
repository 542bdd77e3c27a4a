"""The sparse single-index engine on arrays, shared by the CoVaR and tail-network models."""
