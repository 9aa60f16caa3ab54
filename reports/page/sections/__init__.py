"""Builds the report's sections. Each gives its part of the answer in words, figures and tables.

May import `page.figures`, `page.tables`, and all below `page`.
"""
