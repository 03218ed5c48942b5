"""From a SkyMap to bytes: images band by band and tables run by run, in file order."""
