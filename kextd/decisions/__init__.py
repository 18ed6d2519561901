"""What became of each element, and why.

records    a decision as it is published, and the pages in which many wait for that
outcomes   what the steps of a stream find out: decisions, dead letters and counts
reasons    why a finished stream did not choose an element
limits     `solver.explain`: how full the limits are, and what one more unit of each would bring
prices     the LP whose duals say that
"""
