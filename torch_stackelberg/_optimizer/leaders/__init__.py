"""What the leader does in a run. A run may have several of these, which act one after another."""
