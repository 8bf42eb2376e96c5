"""How traits change, and where they come to rest."""
