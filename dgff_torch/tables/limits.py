"""Sizes past which a file is taken for a mistake. docs/tables.md states them."""

#: Bytes in a line of text, and cells in a row.
LINE, COLUMNS = 16 * 2**20, 1_000_000
#: A packed file may unpack to so many bytes, plus so many times the packed bytes read so far.
UNPACKED, PACKING_RATIO = 256 * 2**20, 200
#: A workbook is held in memory: its unpacked bytes, and the rectangle that its cells span.
WORKBOOK_BYTES, WORKBOOK_CELLS = 512 * 2**20, 10_000_000
#: Nodes that a Matrix Market file may declare.
DECLARED_NODES = 2_000_000
#: Times by stations may come to so many cells, or else to so many per cell of the table.
GRID_CELLS, GRID_RATIO = 20_000_000, 20
