"""Reading the files of a site investigation: GEF, BRO-XML and AGS4."""
