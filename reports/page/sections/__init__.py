"""Each section words its part of the answer, and shows the evidence for it.

May import `page.figures`, `page.tables`, and all below `page`.
"""
