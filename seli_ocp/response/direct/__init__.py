"""The direct method, in which IPOPT solves each class's collocation NLP.

Everything here comes from that NLP: its solution, its multipliers and its derivatives. Nothing here
imports the indirect method, against which the certificate checks the result.
"""
