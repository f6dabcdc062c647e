"""What any response of the classes is: its arrays, its error, its mean fields, its linearisation.

Nothing here chooses a control. The methods and the certificate do, each on a mesh of its own.
"""
