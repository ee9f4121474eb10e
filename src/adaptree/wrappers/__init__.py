"""Models that hold another model. They use it only through the protocol, so they nest."""
