"""Markets: option-implied quantities, indices and leveraged funds."""
