"""Campaigns that CPMD runs on another machine."""
