"""Spreading fits over threads, devices and machines, and keeping finished work."""
