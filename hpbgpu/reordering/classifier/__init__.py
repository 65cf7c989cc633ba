"""`hpbgpu.OrientationClassifier`: an orientation model on its own, with no grammar and no search.

Start at `interface.py`. The models themselves are those of `../orientation`.
"""
