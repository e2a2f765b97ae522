"""Fitting a batch of histories, and measuring how sure each fit is."""
