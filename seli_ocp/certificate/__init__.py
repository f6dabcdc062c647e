"""Judge a candidate result against the HJ and Kolmogorov equations. It knows no method."""
