"""Several processes: collectives, and parameters that FSDP2 has sharded."""
