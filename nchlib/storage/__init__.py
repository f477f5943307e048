"""Reading and writing run files, checkpoints, CSV tables and exports for ParaView."""
