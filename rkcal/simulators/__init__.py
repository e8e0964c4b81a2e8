"""The user's f: called, traced, run over a design, or replaced by an emulator."""
