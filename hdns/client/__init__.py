"""The resolver library. Its public names are exported by `hdns` itself.

`lookup` turns DNS replies into a record and `meanings` follows links between records. Neither does
any I/O: `fronts` runs them, blocking or on asyncio, over `transport` and `proxy`.
"""
