"""Physics: scattering, correlations, lines of sight and the gain operator."""
