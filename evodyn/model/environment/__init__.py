"""What changes in time without the populations' doing: seasons, pulses and noise."""
