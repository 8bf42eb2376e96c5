"""How evolution goes: Lande dynamics, the canonical equation, substitutions and branching."""
