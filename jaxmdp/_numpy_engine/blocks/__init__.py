"""Quick methods that work on a block of members at once.

Each says which members it has finished. The others go to the code for one model, which has every
remedy and decides every other status.
"""
