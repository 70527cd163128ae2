"""`GridSearchCV`. Fits that differ only in their penalty and their fold share their passes.

Whatever cannot be shared, and any shared fit that is in doubt, is fitted by itself.
"""
