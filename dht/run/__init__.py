"""One run of a command: its options, memory limit, report and trace.

It may use `local`, `rma` and `store`.
"""
