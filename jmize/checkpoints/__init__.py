"""States on disk: jmize's own files, Orbax's folders, and those of earlier releases."""
