"""Writing small sounding files, and reading them."""

import rfjax as rf


def read_texts(folder, *texts, saved_as="utf-8", **options):
    paths = [folder / f"{k}.txt" for k in range(len(texts))]
    for path, text in zip(paths, texts):
        path.write_bytes(text.encode(saved_as))
    return rf.read_soundings(paths, **options)


def group(name, headings, units, *rows):
    """Of an AGS4 file. A semicolon becomes a comma inside a cell."""
    lines = [f"GROUP,{name}", f"HEADING,{headings}", f"UNIT,{units}", *(f"DATA,{x}" for x in rows)]
    return "".join('"' + x.replace(",", '","').replace(";", ",") + '"\n' for x in lines) + "\n"


def bro(*prefixes):
    """With these prefixes for the register's three namespaces. One may be empty."""
    prefixes = prefixes or ("", "brocom", "cptcommon")
    spaces = " ".join(
        f'xmlns{":" * bool(prefix)}{prefix}="http://www.broservices.nl/xsd/{name}"'
        for prefix, name in zip(prefixes, ["dscpt/1.1", "brocommon/3.0", "cptcommon/1.1"])
    )
    ds, common, cpt = (prefix and f"{prefix}:" for prefix in prefixes)
    records = [{0: 1, 1: 1, 3: 2.5, 18: 0.02}, {0: 2, 1: 1.99, 3: 3, 22: 0.15}]
    values = "".join(",".join(str(x.get(k, -999999)) for k in range(25)) + ";" for x in records)
    return f"""<?xml version="1.0"?>
<{ds}dispatchDataResponse {spaces} xmlns:g="http://www.opengis.net/gml/3.2">
<{ds}dispatchDocument><{ds}CPT_O><{common}broId>C1</{common}broId>
<{ds}deliveredLocation><{cpt}location srsName="urn:ogc:def:crs:EPSG::28992">
<g:pos>1000 400000</g:pos></{cpt}location></{ds}deliveredLocation>
<{ds}deliveredVerticalPosition><{cpt}offset>1.0</{cpt}offset></{ds}deliveredVerticalPosition>
<{ds}conePenetrometerSurvey><{cpt}conePenetrationTest><{cpt}cptResult>
<{cpt}values>{values}</{cpt}values>
</{cpt}cptResult></{cpt}conePenetrationTest></{ds}conePenetrometerSurvey>
</{ds}CPT_O></{ds}dispatchDocument></{ds}dispatchDataResponse>
"""
