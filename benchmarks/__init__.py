"""Speed and memory, beside a peer. `docs/results.md` has the method and the figures."""
