"""The R package mize."""
