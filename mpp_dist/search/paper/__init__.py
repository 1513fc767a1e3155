"""The Modified Predator-Prey algorithm of Chowdhury, Dulikravich and Moral (2009).

Section and equation numbers in this folder are that paper's. Start reading at `strategy.py`.
"""
