"""List ranking: linked lists in, each node's place in its chain out. One file for each algorithm.

It may use `dht`. lists.py is the interface, and registry.py has the names.
"""
