"""Speed and memory, beside a peer. `docs/performance.md` has the method and the figures."""
