"""The search of a long horizon, which holds only a few states at a time. Start reading at `search.py`."""
