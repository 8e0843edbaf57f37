"""The file format, the registry that classes join, and the migration of older versions.

A class derives from `Storable` and states in `stores` what it keeps, using the kinds of `kinds.py`.
`files.py` saves and loads through that statement, and `version1.py` alone knows the old names.
`averaging.py` spares their indices from weight averaging.

Start at `storable.py`. It imports no other package of ours: classes come to it.
"""
