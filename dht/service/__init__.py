"""A table served over Arrow Flight.

It may use all the rest of `dht`.
"""
