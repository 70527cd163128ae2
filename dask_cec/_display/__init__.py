"""Runs wherever people look: the table, the picture, the line of progress and the command line.

It only shows things. It may change nothing, on the cluster or in a store.
"""
