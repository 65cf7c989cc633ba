"""Consistent blocks, rule extraction and the rule table."""
