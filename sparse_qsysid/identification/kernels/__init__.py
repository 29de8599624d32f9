"""Compiled loops on plain arrays.

They fill arrays that the caller allocates, and take only writable, C-ordered ones: any other
kind would be compiled a second time. Loops are explicit, since array expressions take about
three times as long to compile.
"""
