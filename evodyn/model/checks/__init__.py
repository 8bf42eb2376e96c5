"""What is tested of a model before any analysis trusts it."""
