"""Tables: facts that change, which elements look up at their window's close.

store       the rows of each key, as of any window that is not settled yet
changelog   which rows change in which window
reading     from a table's records to its rows
joining     elements beside their rows, as columns that the problem's settings can read
pairing     which rows an element may be paired with
binding     from an element and its rows to a weight and a footprint
recounting  what pins take up, rule by rule, by their events and the rows that they last saw
shortlist   which of a window's pairs a best set may need
following   a step of `settle`: pins follow their rows
choosing    the steps from a window's elements to its choice and its reasons
"""
