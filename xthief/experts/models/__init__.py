"""The built-in models, one in each file. `xthief.experts.choices` gives them their names."""
