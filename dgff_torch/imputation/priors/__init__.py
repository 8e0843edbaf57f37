"""The priors that fill each row by itself, and the bridge across rows that have no reading.

    prior.py          the interface that every prior implements; start here
    harmonic.py       harmonic interpolation, which needs only the graph
    gaussian.py       a Gaussian whose covariance blends a graph model with the sample covariance
    gaussian_em.py    its fit by expectation-maximisation (EM)
    neighbour_regression.py   each node from its neighbours, for large graphs and short tables
    sparse_prior.py   basis pursuit denoising in a frame
    ou_bridge.py      an Ornstein-Uhlenbeck bridge across empty rows
    legacy_ar.py      the autoregression of imputers that were stored in format 1
    low_rank.py       the truncated Gaussian of large imputers that were stored in formats 1 and 2

The prior over time and nodes together is in `../spacetime/`.
"""
