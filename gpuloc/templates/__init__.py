"""Template matching: small events found and placed by their likeness to known ones.

The method is match-and-locate (Zhang and Wen 2015, Geophys. J. Int. 200, 1523–1537).
"""
