"""`preorder=tree`: rules that order a head and its dependents."""
