"""An id's history: its versions and its withdrawals, put in order of time and reduced to what stands.

records    a withdrawal as it is filed, and the trace that an answered element leaves
filed      what a stream has read and not yet decided
follow     the rules, for one stream's records
limits     the latest limit that events have carried for each key
"""
