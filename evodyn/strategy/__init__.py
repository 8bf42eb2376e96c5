"""Where evolution stops: the search for singular strategies, verdicts and sensitivities."""
