"""How large input may be. Each limit is far above real use; docs/importing.md lists them."""

MIB = 1024 * 1024

MAX_VALUES = 50_000
MAX_VALUE_BYTES = 1 * MIB
MAX_RECORD_BYTES = 16 * MIB
MAX_LINE_BYTES = 64 * MIB  # also one item of a JSON array; leaves room for the largest record's escapes
MAX_JSON_DEPTH = 64
MAX_COLUMNS = 16_384  # as in a spreadsheet
MAX_GZIP_RATIO = 500  # records shrink 10 to 100 times, and a run of one byte 1,030 times
GZIP_ALLOWANCE = 16 * MIB  # what may unpack at any ratio

TOO_LARGE = f"passes the limit of {MAX_VALUES} values or {MAX_RECORD_BYTES} bytes"
