"""Predicting columns from columns."""
