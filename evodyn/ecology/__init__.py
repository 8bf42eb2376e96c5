"""Population dynamics at fixed traits."""
