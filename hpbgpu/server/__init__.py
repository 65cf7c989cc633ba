"""A translation server that speaks LibreTranslate's protocol. It needs the extra `server`.

Start at `app.py` for the routes. `guard.py` decides who is served, `models.py` picks the model,
and `batching.py` joins concurrent requests.
"""
