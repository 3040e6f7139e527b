"""The networks, each defined once, in torch. The monitor runs what `export` makes of them.

A network's shape is free to change here. Only its inputs and outputs are agreed with the analysis, in the
module that names its file.
"""
