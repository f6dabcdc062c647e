"""The best response of the HJ equations: the minimiser of H, and its switching functions.

The indirect method, Algorithm 1 and the certificate use it. The direct method never does.
"""
