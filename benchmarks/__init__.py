"""Measurements of jmize against its peers. Run each module with `python -m`."""
