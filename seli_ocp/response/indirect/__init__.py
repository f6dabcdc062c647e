"""Find the best response from the HJ equations, by the minimiser of H and its junctions.

The indirect method, Algorithm 1 and the certificate use it. The direct method never does.
"""
