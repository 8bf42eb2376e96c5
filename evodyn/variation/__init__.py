"""Populations that vary within: individuals, distributions and moments."""
