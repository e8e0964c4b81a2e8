"""The user's f: called, traced, run over a design, or replaced by an emulator.

Start at `interface`. `binding` chooses among its variants, which are `absent`, `black_box` (with `traced`)
and `emulated`. The public `Emulator` is in `emulator`.
"""
