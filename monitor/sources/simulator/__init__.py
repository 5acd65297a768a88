"""A simulated TBA market, published on loopback as FINRA's service or as SPDS would."""
