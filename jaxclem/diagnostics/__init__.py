"""Does the model fit, and what does it predict?"""
