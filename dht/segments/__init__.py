"""The table behind `HashMap`, where any rank reads and writes any key with no help.

Read `layout` first, then `single`, `locks` and `remote` for the protocol. It may use `rma` and `local`.
"""
