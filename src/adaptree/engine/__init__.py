"""The compiled loop over rows that every model runs in: encoding, scaling and uncertainty."""
