"""Optimisation over the matrices X with X^H X = I, for the frames that are designed.

Start at `chart.py`: Levenberg-Marquardt in a Cayley chart, which keeps every iterate orthonormal.
`pcal.py` is the paper's augmented Lagrangian, with the same `find_zero`. `descent.py` minimises
where no zero is to be had.

It imports nothing else of ours, and geotorch only where it is used.
"""
