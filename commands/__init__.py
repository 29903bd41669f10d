"""The parts of the command line. None of them loads NumPy or MPI until a command runs.

They may use everything but cli.py.
"""
