"""Maps as answers to one question: what are the values of this rectangle of this facet?"""
